//! A connection's settings as libpq finds them: in the address, else in the environment, and the password
//! at last in a file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::{Client, Config};

use super::{Fault, tls};

const ENVIRONMENT: [(&str, &str); 17] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("service", "PGSERVICE"),
];
const TIMEOUT: Duration = Duration::from_secs(15);

type Settings = BTreeMap<String, String>;

fn of_address(address: &str) -> Result<Settings, Fault> {
    let rest = address.split_once("://").map_or("", |parts| parts.1);
    let (rest, pairs) = rest.split_once('?').unwrap_or((rest, ""));
    let (who, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let ((user, password), (hosts, name)) =
        (who.split_once(':').unwrap_or((who, "")), rest.split_once('/').unwrap_or((rest, "")));
    let (mut names, mut ports) = (Vec::new(), Vec::new());
    for host in hosts.split(',') {
        let (name, port) =
            host.rsplit_once(':').filter(|parts| !parts.1.contains(']')).unwrap_or((host, ""));
        names.push(name.trim_matches(['[', ']']));
        ports.push(port);
    }
    // What stands in a wrong place may be a password, and so is not repeated.
    let malformed = "the address is malformed; in a password, write `?` as %3F and `%` as %25";
    if !ports.iter().all(|port| port.bytes().all(|byte| byte.is_ascii_digit())) {
        return Err(malformed.into());
    }
    let (names, ports) =
        (names.join(","), if ports.concat().is_empty() { String::new() } else { ports.join(",") });
    let mut all = vec![
        ("user", user),
        ("password", password),
        ("host", &names),
        ("port", &ports),
        ("dbname", name),
    ];
    for pair in pairs.split('&').filter(|pair| !pair.is_empty()) {
        all.push(
            pair.split_once('=')
                .filter(|parts| {
                    parts.0.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
                })
                .ok_or(malformed)?,
        );
    }
    let decoded = all.into_iter().filter(|pair| !pair.1.is_empty());
    decoded
        .map(|(key, value)| {
            Ok((key.into(), percent_decode_str(value).decode_utf8().map_err(|_| malformed)?.into()))
        })
        .collect()
}

/// That of the first line of a file like `~/.pgpass` whose first four fields match.
fn stored_password(file: PathBuf, wanted: [&str; 4]) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata().ok()?) & 0o077 != 0 {
        return None;
    }
    std::fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let (mut fields, mut signs) = (vec![String::new()], line.chars());
        while let Some(sign) = signs.next() {
            match sign {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(signs.next()),
                other => fields.last_mut()?.push(other),
            }
        }
        let fits = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| fits)
    })
}

fn complete(mut settings: Settings) -> Settings {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let sockets = ["/var/run/postgresql", "/tmp"];
    for (key, value) in ENVIRONMENT.iter().filter_map(|entry| Some((entry.0, variable(entry.1)?))) {
        settings.entry(key.into()).or_insert(value);
    }
    let port = settings.get("port").map_or("5432".into(), String::clone);
    let socket = sockets
        .into_iter()
        .find(|socket| Path::new(socket).join(format!(".s.PGSQL.{port}")).exists());
    let host = settings.get("hostaddr").cloned().unwrap_or(socket.unwrap_or("localhost").into());
    let defaults = [
        ("host", Some(host)),
        ("application_name", Some("shapql".into())),
        ("user", variable("USER").or(variable("USERNAME"))),
    ];
    for (key, value) in defaults.into_iter().filter_map(|default| Some((default.0, default.1?))) {
        settings.entry(key.into()).or_insert(value);
    }
    let file = settings
        .remove("passfile")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pgpass")));
    let first = |key: &str| settings.get(key).and_then(|list| list.split(',').next());
    let host = first("host").filter(|host| !sockets.contains(host)).unwrap_or("localhost");
    let wanted = [
        host,
        first("port").unwrap_or("5432"),
        first("dbname").or(first("user")).unwrap_or(""),
        first("user").unwrap_or(""),
    ];
    if let Some(password) = file
        .filter(|_| !settings.contains_key("password"))
        .and_then(|file| stored_password(file, wanted))
    {
        settings.insert("password".into(), password);
    }
    settings
}

/// A connection in a transaction that reads one snapshot. It ends when it is dropped.
pub(super) async fn connect(address: &Path) -> Result<Client, Fault> {
    let mut settings = complete(of_address(address.to_str().unwrap_or_default())?);
    let is_socket = settings["host"].split(',').all(|host| host.starts_with('/'));
    let [mode, roots, certificate, key] =
        ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|key| settings.remove(key));
    let (mode, tls) = tls::connector(
        if is_socket { "disable" } else { mode.as_deref().unwrap_or("prefer") },
        [roots, certificate, key],
    )?;
    let pairs = settings.iter().map(|(key, value)| {
        format!("{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"))
    });
    let mut config: Config = pairs.collect::<String>().parse()?;
    let each = config.get_connect_timeout().copied().unwrap_or(TIMEOUT);
    let limit = each * config.get_hosts().len().max(1) as u32;
    let connected =
        tokio::time::timeout(limit, config.ssl_mode(mode).connect_timeout(each).connect(tls)).await;
    let (client, connection) = connected
        .map_err(|_| format!("the connection got no answer in {} s", limit.as_secs()))??;
    tokio::spawn(connection);
    // Without those a scan may start in the middle of a table, or give its rows as workers find them.
    let start = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL synchronize_seqscans = off; SET LOCAL max_parallel_workers_per_gather = 0";
    client.batch_execute(start).await?;
    Ok(client)
}
