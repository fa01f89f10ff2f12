//! The users and groups that a process of an executable acts as.

/// The number of the user and of the group that an executable has, unless its `Command` names others.
pub const USUAL_ID: u32 = 1000;

/// The four ids of a user or of a group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ids {
    pub real: u32,
    pub effective: u32,
    pub saved: u32,
    /// The id for access to files, which follows the effective id until `setfsuid` or `setfsgid` is called.
    pub files: u32,
}

impl Ids {
    pub fn all(id: u32) -> Self {
        Self { real: id, effective: id, saved: id, files: id }
    }

    /// Returns whether `id` is the real, the effective or the saved id.
    pub fn has(&self, id: u32) -> bool {
        [self.real, self.effective, self.saved].contains(&id)
    }
}

/// Who a process is. All of its threads share this, as libc makes it appear on Linux.
#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub user: Ids,
    pub group: Ids,
    /// The supplementary groups, in ascending order.
    pub groups: Vec<u32>,
}

impl Credentials {
    pub fn new(user: u32, group: u32) -> Self {
        Self { user: Ids::all(user), group: Ids::all(group), groups: Vec::new() }
    }

    /// Returns whether the effective user is root, who has every capability.
    pub fn is_privileged(&self) -> bool {
        self.user.effective == 0
    }

    /// Returns whether a process with these credentials may read the limits and descriptors of one with `target`'s.
    pub fn may_inspect(&self, target: &Self) -> bool {
        let is_same = |own: Ids, its: Ids| [its.real, its.effective, its.saved] == [own.real; 3];
        self.is_privileged() || is_same(self.user, target.user) && is_same(self.group, target.group)
    }

    /// Returns whether a process with these credentials may send a signal to one with those of `target`.
    pub fn may_signal(&self, target: &Self) -> bool {
        let is_targets = |id| id == target.user.real || id == target.user.saved;
        self.is_privileged() || is_targets(self.user.real) || is_targets(self.user.effective)
    }
}
