//! The password file, which the server and its clients read alike.

use std::path::Path;

use super::failure::{Failure, Result};
use super::text;

/// The file's one line, without the white space that editors and `echo` put around it.
pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    let wrong = |why: &str| Failure::usage(format!("the password file {} {why}", path.display()));
    let bytes =
        text::read_file(path).map_err(|error| wrong(&format!("could not be read: {error}")))?;
    match bytes.trim_ascii() {
        [] => Err(wrong("is empty")),
        // A bearer token is one line of a header.
        secret if secret.iter().any(u8::is_ascii_control) => Err(wrong("must be one line of text")),
        secret => Ok(secret.to_vec()),
    }
}
