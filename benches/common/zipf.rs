//! Ranks drawn from a Zipf distribution.

/// `count` numbers below `ranks`, where number `n` is drawn in proportion to `1 / (n + 1)^skew`.
pub fn zipf(ranks: usize, skew: f64, count: usize, seed: u64) -> Vec<u32> {
    let weights = (1..=ranks).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-skew);
        Some(*sum)
    });
    let cumulative: Vec<f64> = weights.collect();
    let mut random = fastrand::Rng::with_seed(seed);
    let draw = |_| {
        let point = random.f64() * cumulative[ranks - 1];
        cumulative.partition_point(|&sum| sum < point) as u32
    };
    (0..count).map(draw).collect()
}
