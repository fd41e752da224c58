//! Proving and verifying, from bytes to bytes.

use std::fmt;
use std::panic::{UnwindSafe, catch_unwind};

use p3_matrix::dense::RowMajorMatrix;
use p3_uni_stark::Proof;

use crate::circuit::{COLUMNS, Circuit, row_for};
use crate::parameters::{Config, LOG_HEIGHT, config};
use crate::statement::{Opening, Statement, Val};

pub const MAX_PROOF_BYTES: usize = 256 * 1024;

/// None of them quotes a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    OutOfBounds,
    NotADigest,
    Unreadable,
    DoesNotHold,
    ProverFailed,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfBounds => "the amount is not from 1 to the ceiling",
            Self::NotADigest => "the commitment or the nullifier is not eight field elements",
            Self::Unreadable => "the proof is cut short, too long, or not of this format",
            Self::DoesNotHold => "the proof does not hold",
            Self::ProverFailed => "the prover failed",
        })
    }
}

impl std::error::Error for Error {}

/// A proof of `opening.statement(instrument, ceiling)`.
pub fn prove(opening: &Opening, instrument: [u8; 32], ceiling: u128) -> Result<Vec<u8>, Error> {
    if !(1..=ceiling).contains(&opening.amount) {
        return Err(Error::OutOfBounds);
    }
    let statement = opening.statement(instrument, ceiling);
    let given = statement.public_values().ok_or(Error::NotADigest)?;
    prove_row(&Circuit::default(), &row_for(opening, &statement), &given)
}

pub fn verify(statement: &Statement, proof: &[u8]) -> Result<(), Error> {
    let given = statement.public_values().ok_or(Error::NotADigest)?;
    verify_values(&Circuit::default(), &given, proof)
}

pub(crate) fn prove_row(circuit: &Circuit, row: &[Val], given: &[Val]) -> Result<Vec<u8>, Error> {
    unless_it_panics(Error::ProverFailed, || {
        let trace = RowMajorMatrix::new(row.repeat(1 << LOG_HEIGHT), COLUMNS);
        let proof = p3_uni_stark::prove(&config(), circuit, trace, given).ok()?;
        postcard::to_allocvec(&proof).ok()
    })
}

pub(crate) fn verify_values(circuit: &Circuit, given: &[Val], bytes: &[u8]) -> Result<(), Error> {
    let proof = unless_it_panics(Error::Unreadable, || read(bytes))?;
    unless_it_panics(Error::DoesNotHold, || {
        p3_uni_stark::verify(&config(), circuit, &proof, given).ok()
    })
}

fn read(bytes: &[u8]) -> Option<Proof<Config>> {
    if bytes.len() > MAX_PROOF_BYTES {
        return None;
    }
    let proof: Proof<Config> = postcard::from_bytes(bytes).ok()?;
    // The prover states the height, which hiding doubles. Our security level is that of one height.
    let has_our_height = proof.degree_bits == LOG_HEIGHT + 1;
    let is_its_one_spelling = postcard::to_allocvec(&proof).ok()? == bytes;
    (has_our_height && is_its_one_spelling).then_some(proof)
}

/// Plonky3 does not promise to return an error for every malformed proof.
fn unless_it_panics<T>(
    error: Error,
    work: impl FnOnce() -> Option<T> + UnwindSafe,
) -> Result<T, Error> {
    catch_unwind(work).ok().flatten().ok_or(error)
}
