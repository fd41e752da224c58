//! A zero-knowledge proof that a committed payment kept to its ceiling. It is unaudited.
//!
//! Plonky3 supplies the field, the hashes, FRI and the hash's constraints. Ours are in `circuit`.

mod circuit;
mod parameters;
mod proofs;
#[cfg(feature = "python")]
mod python;
mod statement;
#[cfg(test)]
mod tests;

pub use proofs::{Error, MAX_PROOF_BYTES, prove, verify};
pub use statement::{Opening, SALT_BYTES, Statement};
