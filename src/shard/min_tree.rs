//! A value for each block, and the block with the least one.

/// A tournament tree: updates take logarithmic time, and nothing allocates after construction.
pub(super) struct MinTree<T> {
    /// The root is at 1, and the leaves fill the second half.
    nodes: Box<[T]>,
}

impl<T: Copy + Ord> MinTree<T> {
    /// `len` leaves, all holding `greatest`.
    pub(super) fn new(len: usize, greatest: T) -> Self {
        Self { nodes: vec![greatest; 2 * len.next_power_of_two()].into() }
    }

    #[inline]
    pub(super) fn get(&self, leaf: usize) -> T {
        self.nodes[self.nodes.len() / 2 + leaf]
    }

    pub(super) fn set(&mut self, leaf: usize, mut value: T) {
        let mut node = self.nodes.len() / 2 + leaf;
        while node > 0 && self.nodes[node] != value {
            self.nodes[node] = value;
            value = value.min(self.nodes[node ^ 1]);
            node /= 2;
        }
    }

    #[inline]
    pub(super) fn least(&self) -> T {
        self.nodes[1]
    }

    /// The first leaf that holds the least value.
    pub(super) fn first_least(&self) -> usize {
        let mut node = 1;
        while node < self.nodes.len() / 2 {
            node = 2 * node + usize::from(self.nodes[2 * node] != self.nodes[node]);
        }
        node - self.nodes.len() / 2
    }
}
