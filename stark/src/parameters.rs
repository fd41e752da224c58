//! The proof system's parameters. To change one is to make a new receipt format.

use p3_challenger::{HashChallenger, SerializingChallenger32};
use p3_commit::ExtensionMmcs;
use p3_dft::Radix2DitParallel;
use p3_field::extension::QuinticTrinomialExtensionField;
use p3_fri::{FriParameters, HidingFriPcs};
use p3_keccak::{Keccak256Hash, KeccakF, VECTOR_LEN};
use p3_merkle_tree::MerkleTreeHidingMmcs;
use p3_symmetric::{CompressionFunctionFromHasher, PaddingFreeSponge, SerializingHasher};
use p3_uni_stark::StarkConfig;
use rand::SeedableRng;
use rand::rngs::{StdRng, SysRng};

use crate::statement::Val;

/// The least at which the masks outnumber what the queries reveal. Plonky3 checks that.
pub const LOG_HEIGHT: usize = 6;
/// As many as the challenge field has dimensions.
pub const RANDOM_CODEWORDS: usize = 5;

const LEAF_SALT_WORDS: usize = 5;
const DOMAIN: &[u8] = b"stark-canton-mandate-v1";

pub type Challenge = QuinticTrinomialExtensionField<Val>;

type Sponge = PaddingFreeSponge<KeccakF, 25, 17, 4>;
type Tree = MerkleTreeHidingMmcs<
    [Val; VECTOR_LEN],
    [u64; VECTOR_LEN],
    SerializingHasher<Sponge>,
    CompressionFunctionFromHasher<Sponge, 2, 4>,
    StdRng,
    2,
    4,
    LEAF_SALT_WORDS,
>;
type ChallengeTree = ExtensionMmcs<Val, Challenge, Tree>;
type Pcs = HidingFriPcs<Val, Radix2DitParallel<Val>, Tree, ChallengeTree, StdRng>;
type Challenger = SerializingChallenger32<Val, HashChallenger<u8, Keccak256Hash, 32>>;

pub type Config = StarkConfig<Pcs, Challenge, Challenger>;

/// A row is wide and the trace short, so few queries at a high blowup give the smallest proof.
pub const fn fri<M>(mmcs: M) -> FriParameters<M> {
    FriParameters {
        log_blowup: 5,
        num_queries: 21,
        query_proof_of_work_bits: 12,
        log_final_poly_len: 4,
        max_log_arity: 3,
        batch_proof_of_work_bits: 0,
        commit_proof_of_work_bits: 0,
        mmcs,
    }
}

/// Each call seeds its masks and salts anew from the operating system.
pub fn config() -> Config {
    let tree = || {
        let sponge = Sponge::new(KeccakF);
        let compress = CompressionFunctionFromHasher::new(sponge);
        Tree::new(SerializingHasher::new(sponge), compress, 0, seeded())
    };
    let fri = fri(ChallengeTree::new(tree()));
    let dft = Radix2DitParallel::default();
    let pcs = Pcs::new(dft, tree(), fri, RANDOM_CODEWORDS, seeded());
    Config::new(pcs, Challenger::from_hasher(DOMAIN.to_vec(), Keccak256Hash))
}

/// Not from the thread's generator, whose state a forked process would repeat.
fn seeded() -> StdRng {
    StdRng::try_from_rng(&mut SysRng).expect("the operating system has no randomness")
}
