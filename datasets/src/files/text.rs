//! A text file as UTF-8 that can be read at any offset. One that is compressed or in another
//! encoding is first converted to a temporary file.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use chardetng::EncodingDetector;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::packed::{decompressed, is_compressed, start_of};
use super::{TableFile, Version};

#[derive(Debug)]
pub(crate) struct Source {
    pub path: PathBuf,
    pub length: u64,
    pub version: Version,
    pub encoding: &'static Encoding,
    /// Whether its bytes differ from those of the file.
    pub is_converted: bool,
    /// What is read in place of the file.
    temporary: Option<Mutex<File>>,
}

impl Source {
    /// Without an encoding, it is the one that the file marks, and else UTF-8. `has_limit` refuses a compressed file that
    /// unpacks to far more than its size.
    pub fn open(
        part: &TableFile,
        encoding: Option<&'static Encoding>,
        has_limit: bool,
    ) -> io::Result<Self> {
        let (path, start) = (part.local(), start_of(part.local())?);
        let version = if part.copy.is_some() { part.version } else { Version::of(path)? };
        // In UTF-16 nearly every other byte of a header is zero.
        let zeros =
            |parity| start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
        let unmarked = [(UTF_16BE, 0), (UTF_16LE, 1)].into_iter().find(|&(_, parity)| {
            4 * zeros(parity) > start.len() && 4 * zeros(1 - parity) < zeros(parity)
        });
        let marked = Encoding::for_bom(&start).map(|found| found.0);
        let encoding = encoding.or(marked).or(unmarked.map(|found| found.0)).unwrap_or(UTF_8);
        let is_converted = encoding != UTF_8 || is_compressed(path)?;
        let temporary = match is_converted {
            true => Some(convert(decompressed(path, has_limit)?, encoding)?),
            false => part.copy.as_ref().map(File::open).transpose()?,
        };
        let length = temporary
            .as_ref()
            .map_or(Ok(version.length), |file| file.metadata().map(|metadata| metadata.len()))?;
        let (path, temporary) = (part.path.clone(), temporary.map(Mutex::new));
        Ok(Self { path, length, version, encoding, is_converted, temporary })
    }

    /// The bytes of `range` that are within the file.
    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = range.end.min(self.length).saturating_sub(range.start);
        let mut bytes = Vec::with_capacity(length as usize);
        let mut read = |mut file: &File| {
            file.seek(SeekFrom::Start(range.start))
                .and_then(|_| file.take(length).read_to_end(&mut bytes))
        };
        match &self.temporary {
            Some(file) => read(&file.lock().unwrap_or_else(PoisonError::into_inner))?,
            None => read(&File::open(&self.path)?)?,
        };
        if self.temporary.is_none() && Version::of(&self.path)? != self.version {
            return Err(io::Error::other("it has changed since it was registered"));
        }
        Ok(bytes)
    }

    /// An error about the line that holds this offset.
    pub fn error_at(&self, offset: u64, cause: &str) -> io::Error {
        let (mut line, mut last) = (1, 0);
        for start in (0..offset).step_by(1 << 20) {
            for byte in self.read(start..offset.min(start + (1 << 20))).unwrap_or_default() {
                line += usize::from(byte == b'\r' || byte == b'\n' && last != b'\r');
                last = byte;
            }
        }
        io::Error::other(format!("line {line}: {cause}"))
    }

    /// The likeliest code page of a file that stops being UTF-8 at `offset`. There is none if the
    /// text before or soon after has letters that only UTF-8 would write so.
    pub fn guess_encoding(&self, offset: u64) -> io::Result<Option<&'static Encoding>> {
        let sample = self.read(offset.saturating_sub(1 << 20)..offset + (1 << 20))?;
        let (mut wide, mut broken) = (0, 0);
        for chunk in sample.utf8_chunks() {
            wide += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
            broken += usize::from(!chunk.invalid().is_empty());
        }
        let mut detector = EncodingDetector::new();
        detector.feed(&sample, offset + (1 << 20) >= self.length);
        Ok((wide < broken).then(|| detector.guess(None, false)))
    }
}

fn convert(mut input: impl Read, encoding: &'static Encoding) -> io::Result<File> {
    let mut output = BufWriter::with_capacity(1 << 16, tempfile::tempfile()?);
    if encoding == UTF_8 {
        io::copy(&mut input, &mut output)?;
        return Ok(output.into_inner()?);
    }
    let (mut decoder, mut bytes, mut line) =
        (encoding.new_decoder_with_bom_removal(), vec![0; 1 << 16], 1);
    // No character takes more than three times its bytes in UTF-8.
    let mut text = vec![0; 4 * bytes.len()];
    loop {
        let count = input.read(&mut bytes)?;
        let (result, _, written) =
            decoder.decode_to_utf8_without_replacement(&bytes[..count], &mut text, count == 0);
        line += memchr::memchr_iter(b'\n', &text[..written]).count();
        output.write_all(&text[..written])?;
        if result != DecoderResult::InputEmpty {
            return Err(io::Error::other(format!(
                "line {line}: the text is not {}; set the CSV option encoding=…",
                encoding.name()
            )));
        } else if count == 0 {
            return Ok(output.into_inner()?);
        }
    }
}
