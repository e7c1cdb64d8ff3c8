//! Compressed files and zips, unpacked within a limit.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rawzip::{CompressionMethod, ZipArchive};
use tempfile::{NamedTempFile, TempPath};

/// Past this many bytes, what is unpacked may be only so many times as long as what was read.
const FREE_BYTES: u64 = 256 << 20;
const MAX_RATIO: u64 = 250;
const MAX_MEMBERS: usize = 100_000;

type Input = Box<dyn BufRead>;
type IsStart = fn(&[u8]) -> bool;
type Unpack = fn(Input) -> io::Result<Box<dyn Read>>;

/// How each packing starts.
const PACKINGS: [(IsStart, Unpack); 4] = [
    (
        |start| start.starts_with(b"\x1f\x8b"),
        |packed| Ok(Box::new(flate2::bufread::MultiGzDecoder::new(packed))),
    ),
    (
        |start| start.starts_with(b"\x28\xb5\x2f\xfd"),
        |packed| Ok(Box::new(zstd::Decoder::with_buffer(packed)?)),
    ),
    (
        |start| start.starts_with(b"BZh") && matches!(start.get(4..8), Some(b"1AY&" | b"\x17rE8")),
        |packed| Ok(Box::new(bzip2::bufread::MultiBzDecoder::new(packed))),
    ),
    (
        |start| start.starts_with(b"\xfd7zXZ\0"),
        |packed| Ok(Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(packed))),
    ),
];

fn check(packed: u64, unpacked: u64) -> io::Result<()> {
    if unpacked > FREE_BYTES.max(MAX_RATIO.saturating_mul(packed)) {
        return Err(io::Error::other(format!(
            "it unpacks past the limit of {} MiB and {MAX_RATIO} times its size; if that is meant, set the CSV option unpack=all",
            FREE_BYTES >> 20
        )));
    }
    Ok(())
}

/// Tells `after` how much has been read in all.
struct Counted<R, F> {
    input: R,
    count: u64,
    after: F,
}

impl<R: Read, F: Fn(u64) -> io::Result<()>> Read for Counted<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.count += count as u64;
        (self.after)(self.count).map(|()| count)
    }
}

fn packing(path: &Path) -> io::Result<Option<Unpack>> {
    let mut start = Vec::new();
    File::open(path)?.take(8).read_to_end(&mut start)?;
    Ok(PACKINGS.iter().find(|packing| packing.0(&start)).map(|packing| packing.1))
}

pub(crate) fn is_compressed(path: &Path) -> io::Result<bool> {
    Ok(packing(path)?.is_some())
}

/// The file's content, unpacked if it is compressed.
pub(crate) fn decompressed(path: &Path, has_limit: bool) -> io::Result<Box<dyn Read>> {
    let file = File::open(path)?;
    let Some(unpack) = packing(path)? else { return Ok(Box::new(file)) };
    let packed = Rc::new(Cell::new(0));
    let seen = Rc::clone(&packed);
    let after = move |count| {
        seen.set(count);
        Ok(())
    };
    let input = unpack(Box::new(BufReader::new(Counted { input: file, count: 0, after })))?;
    let after = move |count| if has_limit { check(packed.get(), count) } else { Ok(()) };
    Ok(Box::new(Counted { input, count: 0, after }))
}

/// The first bytes of the content, or fewer if the file is cut short.
pub(crate) fn start_of(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    match decompressed(path, false)?.take(4096).read_to_end(&mut start) {
        Err(error) if start.is_empty() => Err(error),
        _ => Ok(start),
    }
}

pub(crate) fn temporary_copy(mut input: impl Read) -> io::Result<TempPath> {
    let mut file = io::BufWriter::with_capacity(1 << 16, NamedTempFile::new()?);
    io::copy(&mut input, &mut file)?;
    Ok(file.into_inner().map_err(io::IntoInnerError::into_error)?.into_temp_path())
}

/// What `take` makes of each file of a zip. Their names only name them, and so can point nowhere.
pub(crate) fn members<T>(
    path: &Path,
    has_limit: bool,
    take: impl Fn(&Path, &mut dyn Read) -> io::Result<T>,
) -> io::Result<Vec<(PathBuf, T)>> {
    let damaged = |error: rawzip::Error| io::Error::other(format!("the zip is damaged: {error}"));
    let (file, mut buffer) = (File::open(path)?, vec![0; rawzip::RECOMMENDED_BUFFER_SIZE]);
    let (packed, zip) =
        (file.metadata()?.len(), ZipArchive::from_file(file, &mut buffer).map_err(damaged)?);
    let (mut entries, mut listed, mut stated) = (zip.entries(&mut buffer), Vec::new(), 0u64);
    while let Some(entry) = entries.next_entry().map_err(damaged)? {
        let name = String::from_utf8_lossy(entry.file_path().as_bytes()).into_owned();
        stated = stated.saturating_add(entry.uncompressed_size_hint());
        if entry.flags().is_encrypted() {
            return Err(io::Error::other("it is encrypted; unpack it first"));
        } else if has_limit && listed.len() == MAX_MEMBERS {
            return Err(io::Error::other(format!(
                "it has more than the limit of {MAX_MEMBERS} files"
            )));
        } else if has_limit {
            check(packed, stated)?;
        }
        listed.extend(
            (!entry.is_dir()).then(|| (name, entry.compression_method(), entry.wayfinder())),
        );
    }
    let unpack = |(name, method, place): (String, _, rawzip::ZipArchiveEntryWayfinder)| {
        let entry = zip.get_entry(place).map_err(damaged)?;
        let input: Box<dyn Read> = match method {
            CompressionMethod::STORE => Box::new(entry.reader()),
            CompressionMethod::DEFLATE => {
                Box::new(flate2::read::DeflateDecoder::new(entry.reader()))
            }
            CompressionMethod::DEFLATE64 => {
                Box::new(deflate64::Deflate64Decoder::new(entry.reader()))
            }
            CompressionMethod::BZIP2 => Box::new(bzip2::read::BzDecoder::new(entry.reader())),
            other => {
                return Err(io::Error::other(format!(
                    "{name} is packed by {other}; unpack it first"
                )));
            }
        };
        // One byte more than is stated is enough for the check to fail.
        let mut input =
            entry.verifying_reader(input.take(place.uncompressed_size_hint().saturating_add(1)));
        let parts = name.split(['/', '\\']).filter(|part| !matches!(*part, "" | "." | ".."));
        let name: PathBuf = parts.collect();
        take(&name, &mut input).map(|taken| (name, taken))
    };
    listed.into_iter().map(unpack).collect()
}
