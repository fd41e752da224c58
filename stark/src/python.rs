//! The Python module. Proving and verifying let other threads run.

use pyo3::prelude::*;

#[pymodule]
mod canton_mandate_stark {
    use pyo3::exceptions::{PyRuntimeError, PyValueError};
    use pyo3::prelude::*;

    use crate::{Error, Opening, Statement};

    #[pymodule_export]
    const SALT_BYTES: usize = crate::SALT_BYTES;

    type Digest = [u8; 32];

    impl From<Error> for PyErr {
        fn from(error: Error) -> Self {
            match error {
                Error::ProverFailed => PyRuntimeError::new_err(error.to_string()),
                _ => PyValueError::new_err(error.to_string()),
            }
        }
    }

    impl<'py> FromPyObject<'_, 'py> for Opening {
        type Error = PyErr;

        fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
            let (amount, payer, nonce, salt) = object.extract()?;
            Ok(Self { amount, payer, nonce, salt })
        }
    }

    /// The commitment and the nullifier of an opening: its amount, payer, nonce and salt.
    #[pyfunction]
    fn commit(opening: Opening, instrument: Digest) -> (Digest, Digest) {
        let statement = opening.statement(instrument, u128::MAX);
        (statement.commitment, statement.nullifier)
    }

    /// Raises `ValueError` unless the amount is from 1 to the ceiling.
    #[pyfunction]
    fn prove(py: Python, opening: Opening, instrument: Digest, ceiling: u128) -> PyResult<Vec<u8>> {
        Ok(py.detach(|| crate::prove(&opening, instrument, ceiling))?)
    }

    /// Raises `ValueError` unless the proof holds.
    #[pyfunction]
    #[pyo3(signature = (proof, *, instrument, ceiling, commitment, nullifier))]
    fn verify(
        py: Python,
        proof: &[u8],
        instrument: Digest,
        ceiling: u128,
        commitment: Digest,
        nullifier: Digest,
    ) -> PyResult<()> {
        let statement = Statement { ceiling, instrument, nullifier, commitment };
        Ok(py.detach(|| crate::verify(&statement, proof))?)
    }
}
