//! A disk in memory that keeps only what it promised to, and fails when it is told to.
//!
//! The disk remembers its state after every step, so one run can be crashed at each of them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::SystemTime;

use fastrand::Rng;

use crate::storage::fs::directory::{Access, Directory, File, Listed, Source};

/// What is written whole or not at all. Real sectors are larger, which only makes tears rarer.
const SECTOR_BYTES: usize = 32;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

fn put(bytes: &mut Vec<u8>, offset: usize, new: &[u8]) {
    bytes.resize(bytes.len().max(offset + new.len()), 0);
    bytes[offset..][..new.len()].copy_from_slice(new);
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, new) => put(bytes, *offset, new),
            Self::Truncate(len) => bytes.resize(*len, 0),
        }
    }

    /// Applies all of the change, none of it, its start, or some of its sectors.
    fn apply_by_chance(&self, bytes: &mut Vec<u8>, random: &mut Rng) {
        match (self, random.u8(..6)) {
            (_, 0) => {}
            (Self::Write(offset, new), 1) if *offset >= bytes.len() => {
                put(bytes, *offset, &new[..random.usize(..=new.len())]);
            }
            (Self::Write(offset, new), 2) => {
                bytes.resize(bytes.len().max(offset + new.len()), random.u8(..) * random.u8(..2));
                let (first, rest) =
                    new.split_at(new.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                let mut at = *offset;
                for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                    if random.u8(..4) > 0 {
                        put(bytes, at, sector);
                    }
                    at += sector.len();
                }
            }
            _ => self.apply(bytes),
        }
    }
}

#[derive(Clone, Default)]
struct Inode {
    /// What reads see.
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

/// One name goes, or comes, or both at once.
type Renaming = (Option<String>, Option<(String, usize)>);

fn rename(names: &mut BTreeMap<String, usize>, (gone, new): &Renaming) {
    if let Some(name) = gone {
        names.remove(name);
    }
    names.extend(new.clone());
}

/// The disk and its page cache at one moment.
#[derive(Clone, Default)]
pub(crate) struct Image {
    inodes: Vec<Arc<Inode>>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Renaming>,
}

impl std::fmt::Debug for Image {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let files = self.names.iter().map(|(name, &inode)| {
            let Inode { cached, durable, unsynced } = &*self.inodes[inode];
            let cached = cached.len();
            let durable = durable.len();
            let unsynced = unsynced.len();
            (name, format!("{cached} bytes, {durable} on disk, {unsynced} changes unsynced"))
        });
        formatter.debug_map().entries(files).finish()
    }
}

impl Image {
    pub(crate) fn of_files(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Self {
        let mut image = Self::default();
        for (name, bytes) in files {
            image.names.insert(name, image.inodes.len());
            image.inodes.push(Arc::new(Inode {
                cached: bytes.clone(),
                durable: bytes,
                unsynced: vec![],
            }));
        }
        Self { durable_names: image.names.clone(), ..image }
    }

    pub(crate) fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.names
            .iter()
            .map(|(name, &inode)| (name.clone(), self.inodes[inode].cached.clone()))
            .collect()
    }

    /// What is left when the power goes: any part of what was not synced, in any order.
    pub(crate) fn after_power_loss(&self, random: &mut Rng) -> Self {
        let mut names = self.durable_names.clone();
        self.unsynced_names
            .iter()
            .filter(|_| random.bool())
            .for_each(|change| rename(&mut names, change));
        let loses_all = random.u8(..4) == 0;
        Self::of_files(names.into_iter().map(|(name, inode)| {
            let Inode { durable, unsynced, .. } = &*self.inodes[inode];
            let mut bytes = durable.clone();
            unsynced
                .iter()
                .filter(|_| !loses_all)
                .for_each(|change| change.apply_by_chance(&mut bytes, random));
            (name, bytes)
        }))
    }

    fn change(&mut self, inode: usize, change: Change) {
        let inode = Arc::make_mut(&mut self.inodes[inode]);
        change.apply(&mut inode.cached);
        inode.unsynced.push(change);
    }

    fn change_names(&mut self, change: Renaming) {
        rename(&mut self.names, &change);
        self.unsynced_names.push(change);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Fault {
    #[default]
    None,
    /// Nothing can be created or written.
    Full,
    /// The next sync of a file fails, and forgets the changes as Linux does.
    OneSync,
    /// Any step may fail.
    Flaky,
    /// Every step blocks, and so does every read.
    Stalled,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Grow,
    Sync,
    Other,
}

#[derive(Debug)]
struct State {
    image: Image,
    history: Option<Vec<Image>>,
    fault: Fault,
    /// Syncs of files succeed and do nothing, as if the code had left them out.
    skips_syncs: bool,
    random: Rng,
}

#[derive(Clone, Debug)]
pub(crate) struct SimulatedDisk(Arc<(Mutex<State>, Condvar)>);

impl SimulatedDisk {
    pub(crate) fn new(image: Image, seed: u64) -> Self {
        let state = State {
            image,
            history: None,
            fault: Fault::None,
            skips_syncs: false,
            random: Rng::with_seed(seed),
        };
        Self(Arc::new((Mutex::new(state), Condvar::new())))
    }

    pub(crate) fn recording(self) -> Self {
        let first = self.image();
        self.state().history = Some(vec![first]);
        self
    }

    /// Cuts a file short, with no sync.
    pub(crate) fn cut(&self, name: &str, len: u64) {
        self.open(name, Access::Write).unwrap().truncate(len).unwrap();
    }

    /// Renames a durable file of `bytes` over `name`, with no sync of the directory.
    pub(crate) fn replace(&self, name: &str, bytes: Vec<u8>) {
        let file = self.open("draft", Access::Create).unwrap();
        file.write_at(bytes, 0).and_then(|_| file.sync()).unwrap();
        self.rename("draft", name).unwrap();
    }

    pub(crate) fn lose(&self, name: &str) {
        self.remove(name).unwrap();
    }

    pub(crate) fn skip_syncs(&self) {
        self.state().skips_syncs = true;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap()
    }

    fn unstalled(&self) -> MutexGuard<'_, State> {
        self.0.1.wait_while(self.state(), |state| state.fault == Fault::Stalled).unwrap()
    }

    pub(crate) fn image(&self) -> Image {
        self.state().image.clone()
    }

    /// The disk before any step, and after each.
    pub(crate) fn history(&self) -> Vec<Image> {
        self.state().history.clone().unwrap_or_default()
    }

    /// The place of the present in the history.
    pub(crate) fn now(&self) -> usize {
        self.state().history.as_ref().map_or(0, |history| history.len() - 1)
    }

    pub(crate) fn set_fault(&self, fault: Fault) {
        self.state().fault = fault;
        self.0.1.notify_all();
    }

    /// `run` is told whether the step fails, and may leave it half done.
    fn step<T>(
        &self,
        step: Step,
        run: impl FnOnce(&mut State, bool) -> io::Result<T>,
    ) -> io::Result<T> {
        let state = &mut *self.unstalled();
        let fails = match state.fault {
            Fault::Full => step == Step::Grow,
            Fault::OneSync if step == Step::Sync => {
                std::mem::take(&mut state.fault) == Fault::OneSync
            }
            Fault::Flaky => state.random.u8(..3) == 0,
            _ => false,
        };
        let result = run(state, fails);
        if let Some(history) = &mut state.history {
            history.push(state.image.clone());
        }
        result
    }

    fn whole_step<T>(
        &self,
        step: Step,
        run: impl FnOnce(&mut Image) -> io::Result<T>,
    ) -> io::Result<T> {
        self.step(step, |state, fails| if fails { Err(failure()) } else { run(&mut state.image) })
    }
}

fn failure() -> io::Error {
    io::Error::other("simulated failure")
}

fn find(image: &Image, name: &str) -> io::Result<usize> {
    image.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
}

impl Directory for SimulatedDisk {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<Listed>> {
        let image = &self.state().image;
        let listed = |(name, &inode): (&String, &usize)| {
            let bytes = image.inodes[inode].cached.len() as u64;
            Listed { name: name.clone(), bytes, modified: SystemTime::now() }
        };
        Ok(image.names.iter().map(listed).collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let inode = match access {
            Access::Read | Access::Write | Access::WriteThrough => find(&self.state().image, name)?,
            Access::Create => self.whole_step(Step::Grow, |image| {
                let inode = find(image, name).unwrap_or_else(|_| {
                    image.inodes.push(Arc::default());
                    image.change_names((None, Some((name.into(), image.inodes.len() - 1))));
                    image.inodes.len() - 1
                });
                image.change(inode, Change::Truncate(0));
                Ok(inode)
            })?,
        };
        Ok(Arc::new(SimulatedFile { disk: self.clone(), inode, access }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.whole_step(Step::Other, |image| {
            find(image, from)
                .map(|inode| image.change_names((Some(from.into()), Some((to.into(), inode)))))
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.whole_step(Step::Other, |image| {
            find(image, name).map(|_| image.change_names((Some(name.into()), None)))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.whole_step(Step::Other, |image| {
            image.durable_names = image.names.clone();
            image.unsynced_names = Vec::new();
            Ok(())
        })
    }

    fn keep_aside(&self, name: &str) -> io::Result<PathBuf> {
        let kept = format!("damaged/{name}");
        self.whole_step(Step::Other, |image| {
            find(image, name).map(|inode| image.change_names((None, Some((kept.clone(), inode)))))
        })?;
        Ok(kept.into())
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    inode: usize,
    access: Access,
}

impl SimulatedFile {
    /// Makes durable all changes, or only the last. If that fails, they are forgotten as in Linux.
    fn sync_changes(&self, only_last: bool) -> io::Result<()> {
        self.disk.step(Step::Sync, |State { image, random, skips_syncs, .. }, fails| {
            if *skips_syncs {
                return Ok(());
            }
            let Inode { durable, unsynced, .. } = Arc::make_mut(&mut image.inodes[self.inode]);
            let first = if only_last { unsynced.len().saturating_sub(1) } else { 0 };
            for change in unsynced.drain(first..) {
                if fails { change.apply_by_chance(durable, random) } else { change.apply(durable) }
            }
            if fails { Err(failure()) } else { Ok(()) }
        })
    }
}

impl Source for SimulatedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.unstalled().image.inodes[self.inode].cached.read_at(buffer, offset)
    }
}

impl File for SimulatedFile {
    fn write_at(&self, mut bytes: Vec<u8>, offset: u64) -> io::Result<usize> {
        let written = self.disk.step(Step::Grow, |state, fails| {
            if fails && bytes.len() > SECTOR_BYTES && state.random.bool() {
                bytes.truncate(state.random.usize(SECTOR_BYTES..bytes.len()));
            } else if fails {
                return Err(failure());
            }
            let len = bytes.len();
            state.image.change(self.inode, Change::Write(offset as usize, bytes));
            Ok(len)
        })?;
        if self.access == Access::WriteThrough {
            self.sync_changes(true)?;
        }
        Ok(written)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.disk.whole_step(Step::Other, |image| {
            image.change(self.inode, Change::Truncate(len as usize));
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_changes(false)
    }
}
