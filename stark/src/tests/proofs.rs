//! Honest proofs, and what may be done to them afterwards.

use p3_air::symbolic::AirLayout;
use p3_field::coset::TwoAdicMultiplicativeCoset;
use p3_field::{Field, PrimeCharacteristicRing, PrimeField32};
use p3_matrix::dense::RowMajorMatrix;
use p3_uni_stark::{OpeningShape, Proof, StarkSecurityParams};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{INSTRUMENT, opening};
use crate::circuit::{COLUMNS, Circuit, row_for};
use crate::parameters::{Challenge, Config, LOG_HEIGHT, RANDOM_CODEWORDS, config, fri};
use crate::statement::Val;
use crate::{Error, Statement, prove, verify};

fn proven(amount: u128, ceiling: u128) -> (Statement, Vec<u8>) {
    let proof = prove(&opening(amount), INSTRUMENT, ceiling).unwrap();
    (opening(amount).statement(INSTRUMENT, ceiling), proof)
}

#[test]
fn every_amount_from_one_to_the_ceiling_can_be_proven() {
    let most = u128::MAX;
    for (amount, ceiling) in [(1, 1), (1, most), (most, most), (1, 1 << 127), (50, 5000)] {
        let (statement, proof) = proven(amount, ceiling);
        assert_eq!(verify(&statement, &proof), Ok(()));
    }
    for (amount, ceiling) in [(0, 5), (6, 5), (0, 0), (most, most - 1)] {
        assert_eq!(prove(&opening(amount), INSTRUMENT, ceiling), Err(Error::OutOfBounds));
    }
}

#[test]
fn a_proof_holds_for_no_other_statement() {
    let (statement, proof) = proven(50, 5000);
    let changes: [fn(&mut Statement); 5] = [
        |other| other.ceiling -= 1,
        |other| other.ceiling += 1 << 127,
        |other| other.instrument[31] ^= 1,
        |other| other.commitment[0] ^= 1,
        |other| other.nullifier[0] ^= 1,
    ];
    for change in changes {
        let mut other = statement.clone();
        change(&mut other);
        assert_eq!(verify(&other, &proof), Err(Error::DoesNotHold));
    }

    let mut respelt = statement;
    let word = &mut respelt.nullifier.as_chunks_mut().0[0];
    *word = (u32::from_le_bytes(*word) + Val::ORDER_U32).to_le_bytes();
    assert_eq!(verify(&respelt, &proof), Err(Error::NotADigest));
}

#[test]
fn a_proof_that_is_cut_extended_or_altered_is_an_error() {
    let (statement, proof) = proven(50, 5000);
    let mut random = StdRng::seed_from_u64(1);
    // The ends have most of the lengths and the witnesses of work.
    let mut places: Vec<usize> = (0..120).chain(proof.len() - 120..proof.len()).collect();
    places.extend((0..400).map(|_| random.random_range(0..proof.len())));
    for at in places {
        assert_eq!(verify(&statement, &proof[..at]), Err(Error::Unreadable));
        let mut altered = proof.clone();
        altered[at] ^= 1 << random.random_range(0..8);
        assert!(verify(&statement, &altered).is_err(), "byte {at} of {}", proof.len());
    }
    assert_eq!(verify(&statement, &[&proof[..], &[0]].concat()), Err(Error::Unreadable));
}

#[test]
fn a_proof_at_another_height_is_refused() {
    let statement = opening(1).statement(INSTRUMENT, 1);
    let rows = row_for(&opening(1), &statement).repeat(2 << LOG_HEIGHT);
    let (trace, given) = (RowMajorMatrix::new(rows, COLUMNS), statement.public_values().unwrap());
    let proof = p3_uni_stark::prove(&config(), &Circuit::default(), trace, &given).unwrap();
    let bytes = postcard::to_allocvec(&proof).unwrap();
    assert_eq!(verify(&statement, &bytes), Err(Error::Unreadable));
}

/// Each column is constant, so without its mask its opening would be the secret itself.
#[test]
fn no_column_is_opened_to_its_value_or_alike_in_two_proofs() {
    let [first, second] = [(); 2].map(|()| {
        let proof: Proof<Config> = postcard::from_bytes(&proven(50, 5000).1).unwrap();
        proof.opened_values.trace_local
    });
    let row = row_for(&opening(50), &opening(50).statement(INSTRUMENT, 5000));
    for column in 0..COLUMNS {
        assert_ne!(first[column], second[column]);
        assert_ne!(first[column], Challenge::from(row[column]));
    }
}

#[test]
fn the_security_level_is_the_documented_one() {
    let (circuit, fri) = (Circuit::default(), fri(()));
    let parameters = StarkSecurityParams::from_air::<Val, Challenge, _>(
        fri.security_regime(),
        &circuit,
        AirLayout::from_air(&circuit),
        TwoAdicMultiplicativeCoset::new(Val::ONE, LOG_HEIGHT).unwrap(),
        Challenge::bits() - 1,
        128,
        1,
        OpeningShape::hiding(RANDOM_CODEWORDS),
        fri.grinding_sites(),
    );
    let proof: Proof<Config> = postcard::from_bytes(&proven(1, 1).1).unwrap();
    let conjectured = proof.conjectured_security(&parameters).security_bits;
    let proven = proof.proven_security(&parameters).security_bits();
    assert_eq!((conjectured, proven), (115, 64));
}
