//! A first-come, first-served line from which anyone can leave at once.
//!
//! `W` is what a waiter wants and `G` what it is granted. A granted waiter is out of the
//! line, but keeps its number until it collects.

const NONE: usize = usize::MAX;

enum Spot<W, G> {
    Vacant,
    Waiting(W),
    Granted(G),
}

struct Node<W, G> {
    spot: Spot<W, G>,
    before: usize,
    after: usize,
}

pub(super) struct Line<W, G> {
    nodes: Vec<Node<W, G>>,
    vacant: Vec<usize>,
    first: usize,
    last: usize,
    len: usize,
}

impl<W, G> Line<W, G> {
    pub(super) fn new() -> Self {
        Self {
            nodes: Vec::new(),
            vacant: Vec::new(),
            first: NONE,
            last: NONE,
            len: 0,
        }
    }

    /// How many are waiting.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Returns the waiter's number.
    pub(super) fn join(&mut self, waiter: W, at_front: bool) -> usize {
        let (before, after) = if at_front {
            (NONE, self.first)
        } else {
            (self.last, NONE)
        };
        let node = Node {
            spot: Spot::Waiting(waiter),
            before,
            after,
        };
        let number = self.vacant.pop().unwrap_or(self.nodes.len());
        match self.nodes.get_mut(number) {
            Some(vacant) => *vacant = node,
            None => self.nodes.push(node),
        }
        self.link(before, number);
        self.link(number, after);
        self.len += 1;
        number
    }

    fn link(&mut self, before: usize, after: usize) {
        *self
            .nodes
            .get_mut(before)
            .map_or(&mut self.first, |node| &mut node.after) = after;
        *self
            .nodes
            .get_mut(after)
            .map_or(&mut self.last, |node| &mut node.before) = before;
    }

    /// Puts `spot` at `number`, and takes whoever waited there out of the line.
    fn replace(&mut self, number: usize, spot: Spot<W, G>) -> Spot<W, G> {
        let node = &mut self.nodes[number];
        let (former, before, after) = (
            std::mem::replace(&mut node.spot, spot),
            node.before,
            node.after,
        );
        if matches!(former, Spot::Waiting(_)) {
            self.link(before, after);
            self.len -= 1;
        }
        former
    }

    /// Serves a waiter, and returns what it wanted.
    pub(super) fn grant(&mut self, number: usize, grant: G) -> Option<W> {
        match self.replace(number, Spot::Granted(grant)) {
            Spot::Waiting(waiter) => Some(waiter),
            _ => None,
        }
    }

    /// Gives up a number, and returns the waiter or the grant that was there.
    pub(super) fn leave(&mut self, number: usize) -> (Option<W>, Option<G>) {
        self.vacant.push(number);
        match self.replace(number, Spot::Vacant) {
            Spot::Waiting(waiter) => (Some(waiter), None),
            Spot::Granted(grant) => (None, Some(grant)),
            Spot::Vacant => (None, None),
        }
    }

    pub(super) fn get(&self, number: usize) -> Option<&W> {
        match &self.nodes.get(number)?.spot {
            Spot::Waiting(waiter) => Some(waiter),
            _ => None,
        }
    }

    pub(super) fn get_mut(&mut self, number: usize) -> Option<&mut W> {
        match &mut self.nodes.get_mut(number)?.spot {
            Spot::Waiting(waiter) => Some(waiter),
            _ => None,
        }
    }

    pub(super) fn last(&self) -> Option<&W> {
        self.get(self.last)
    }

    /// The waiters with their numbers, in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &W)> {
        let numbers = std::iter::successors(Some(self.first), |&n| Some(self.nodes.get(n)?.after));
        numbers.map_while(|number| Some((number, self.get(number)?)))
    }

    /// Visits the waiters in order.
    pub(super) fn for_each_mut(&mut self, mut visit: impl FnMut(&mut W)) {
        let mut number = self.first;
        while let Some(waiter) = self.get_mut(number) {
            visit(waiter);
            number = self.nodes[number].after;
        }
    }
}
