//! A connection's settings as libpq finds them: in the address, else in a service file, else in the environment, and the
//! password at last in a file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use regex::Regex;

use super::Fault;

const ENVIRONMENT: [(&str, &str); 24] = [
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("timezone", "PGTZ"),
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
/// These change nothing about what is read, or who can read it.
const HARMLESS: [&str; 9] = [
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "sslcertmode",
    "sslcompression",
    "sslsni",
];
const SOCKETS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(super) type Settings = BTreeMap<String, String>;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Of `host=db user='a b'`.
fn of_pairs(mut text: &str) -> Result<Settings, Fault> {
    let (pair, escape) = (
        Regex::new(
            r"^\s*([a-z_]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|((?:\\.|[^\s'\\])(?:\\.|[^\s\\])*))",
        )?,
        Regex::new(r"\\(.)")?,
    );
    let mut all = Settings::new();
    while !text.trim().is_empty() {
        let found = pair
            .captures(text)
            .ok_or("the address is malformed; put a value with spaces in single quotes")?;
        let value = found.get(2).or(found.get(3)).map_or("", |value| value.as_str());
        all.insert(found[1].into(), escape.replace_all(value, "$1").into());
        text = &text[found[0].len()..];
    }
    Ok(all)
}

/// The section of a file like `~/.pg_service.conf`.
fn of_service(name: &str) -> Result<Settings, Fault> {
    let personal = variable("PGSERVICEFILE")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pg_service.conf")));
    let shared = variable("PGSYSCONFDIR").map(|folder| Path::new(&folder).join("pg_service.conf"));
    let section = |file: PathBuf| {
        let text = std::fs::read_to_string(file).ok()?;
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        lines.find(|line| *line == format!("[{name}]"))?;
        let pairs =
            lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
        Some(pairs.map(|(key, value)| (key.into(), value.into())).collect())
    };
    personal.into_iter().chain(shared).find_map(section).ok_or_else(|| {
        format!("there is no service `{name}` in ~/.pg_service.conf or PGSERVICEFILE").into()
    })
}

fn of_url(address: &str) -> Result<Settings, Fault> {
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
    let malformed =
        "the address is malformed; in a password, write `?` as %3F, `#` as %23 and `%` as %25";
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

/// Takes the password from its file if there is none yet. Gives words for that file, should a password be missed.
pub(super) fn add_stored_password(host: &mut Settings) -> String {
    let file = host
        .remove("passfile")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pgpass")))
        .unwrap_or_default();
    #[cfg(unix)]
    if file.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0) {
        return format!(
            "{}, which is passed over since others can read it (chmod 600 mends that)",
            file.display()
        );
    }
    let get = |key: &str| host.get(key).map(String::as_str);
    let name = get("host").filter(|name| !SOCKETS.contains(name)).unwrap_or("localhost");
    let user = get("user").unwrap_or("");
    let wanted = [name, get("port").unwrap_or("5432"), get("dbname").unwrap_or(user), user];
    if let Some(password) = stored_password(file.clone(), wanted) {
        host.entry("password".into()).or_insert(password);
    }
    file.display().to_string()
}

/// The settings for each host of a list.
pub(super) fn by_host(all: &Settings) -> Vec<Settings> {
    let of_host = |at: usize| {
        let mut host = all.clone();
        for key in ["host", "hostaddr", "port"] {
            let list: Vec<&str> =
                all.get(key).map(|list| list.split(',').collect()).unwrap_or_default();
            match list.get(if list.len() == 1 { 0 } else { at }).filter(|item| !item.is_empty()) {
                Some(&item) => host.insert(key.into(), item.into()),
                None => host.remove(key),
            };
        }
        host
    };
    (0..all["host"].split(',').count()).map(of_host).collect()
}

/// All settings for an address, under the names that the client knows.
pub(super) fn of(address: &str) -> Result<Settings, Fault> {
    let is_url = address.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('='));
    let mut settings = if is_url { of_url(address)? } else { of_pairs(address)? };
    let service = settings.get("service").cloned().or_else(|| variable("PGSERVICE"));
    let of_environment =
        ENVIRONMENT.iter().filter_map(|&(key, name)| Some((key.to_owned(), variable(name)?)));
    for (key, value) in service
        .map(|name| of_service(&name))
        .transpose()?
        .into_iter()
        .flatten()
        .chain(of_environment)
    {
        settings.entry(key).or_insert(value);
    }
    let port = settings.get("port").map_or("5432".into(), String::clone);
    let socket = SOCKETS
        .into_iter()
        .find(|socket| Path::new(socket).join(format!(".s.PGSQL.{port}")).exists());
    let host = settings.get("hostaddr").cloned().unwrap_or(socket.unwrap_or("localhost").into());
    let user = variable("USER").or(variable("USERNAME")).or_else(|| whoami::username().ok());
    for (key, value) in
        [("host", Some(host)), ("application_name", Some("shapql".into())), ("user", user)]
    {
        settings
            .extend(value.filter(|_| !settings.contains_key(key)).map(|value| (key.into(), value)));
    }

    settings.retain(|key, value| {
        !(HARMLESS.contains(&&**key)
            || key == "service"
            || key == "gssencmode" && value != "require")
    });
    if let Some(key) = ["gssencmode", "require_auth", "requirepeer", "sslpassword"]
        .into_iter()
        .find(|&key| settings.contains_key(key))
    {
        return Err(format!("the setting `{key}` is not supported").into());
    }
    if let Some(count) = settings.remove("keepalives_count") {
        settings.insert("keepalives_retries".into(), count);
    }
    // JDBC's word.
    if settings.remove("ssl").is_some_and(|value| value == "true") {
        settings.entry("sslmode".into()).or_insert("require".into());
    }
    if let Some(zone) = settings.remove("timezone") {
        settings
            .entry("options".into())
            .or_default()
            .extend([" -c TimeZone=", &zone.replace(' ', "\\ ")]);
    }
    Ok(settings)
}
