//! Compressed files.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

fn magic(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(start)
}

pub(crate) fn is_compressed(path: &Path) -> io::Result<bool> {
    magic(path).map(|start| start.starts_with(GZIP) || start == ZSTD)
}

/// The file's content, unpacked if it is gzip or zstd.
pub(crate) fn decompressed(path: &Path) -> io::Result<Box<dyn Read>> {
    let file = BufReader::new(File::open(path)?);
    Ok(match magic(path)? {
        start if start.starts_with(GZIP) => Box::new(MultiGzDecoder::new(file)),
        start if start == ZSTD => Box::new(zstd::Decoder::with_buffer(file)?),
        _ => Box::new(file),
    })
}
