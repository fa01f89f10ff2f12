//! One share of a sweep's seeds, from the command line or from the variables of a launcher.

use std::str::FromStr;

/// The most shards of one sweep.
pub const MOST_SHARDS: u64 = 1_000_000;

/// The variables with a process's rank from 0 and the number of ranks: Open MPI's, MPICH's, and those of `srun`.
const RANKS: [(&str, &str); 3] = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
];

/// The `number`th of `count` shares, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shard {
    pub number: u64,
    pub count: u64,
}

impl Shard {
    /// All of the seeds.
    pub const WHOLE: Self = Self { number: 1, count: 1 };

    fn new(number: u64, count: u64) -> Option<Self> {
        ((1..=count).contains(&number) && count <= MOST_SHARDS).then_some(Self { number, count })
    }

    /// Returns the share that a launcher has assigned, if there is one. The ranks inside a task of an array split
    /// that task's share.
    pub fn from_environment() -> Result<Option<Self>, String> {
        match (array_task()?, rank()?) {
            (Some(task), Some(rank)) => {
                Self::new((task.number - 1) * rank.count + rank.number, task.count * rank.count)
                    .map(Some)
                    .ok_or_else(|| {
                        format!("the launcher has started more than {MOST_SHARDS} shards")
                    })
            }
            (task, rank) => Ok(task.or(rank)),
        }
    }

    /// Returns what goes into the names of this shard's files, such as `.shard-2-of-4`.
    pub fn suffix(self) -> String {
        format!(".shard-{}-of-{}", self.number, self.count)
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |(number, count): (&str, &str)| {
            Self::new(number.trim().parse().ok()?, count.trim().parse().ok()?)
        };
        let hint =
            || format!("give K/N with K from 1 to N, such as 2/4, for up to {MOST_SHARDS} shards");
        text.split_once('/').and_then(parse).ok_or_else(hint)
    }
}

fn number(name: &str) -> Result<Option<u64>, String> {
    let Some(value) = std::env::var_os(name).filter(|it| !it.is_empty()) else { return Ok(None) };
    let number = value.to_str().and_then(|it| it.trim().parse::<u32>().ok());
    number
        .map(|it| Some(it.into()))
        .ok_or_else(|| format!("{name} is {value:?}, which is not a number: give --shard"))
}

fn rank() -> Result<Option<Shard>, String> {
    for (rank_name, size_name) in RANKS {
        if let (Some(rank), Some(size)) = (number(rank_name)?, number(size_name)?) {
            return Shard::new(rank + 1, size).map(Some).ok_or_else(|| {
                format!("{rank_name} is {rank}, but {size_name} is {size}: give --shard")
            });
        }
    }
    Ok(None)
}

fn array_task() -> Result<Option<Shard>, String> {
    let variable = |name| number(&format!("SLURM_ARRAY_TASK_{name}"));
    let Some(id) = variable("ID")? else { return Ok(None) };
    let (first, last, count) = (variable("MIN")?, variable("MAX")?, variable("COUNT")?);
    let step = variable("STEP")?.unwrap_or(1).max(1);
    let shard = || {
        let place =
            |id: u64| id.checked_sub(first?).filter(|it| it % step == 0).map(|it| it / step + 1);
        Shard::new(place(id)?, place(last?)?)
            .filter(|shard| count.is_none_or(|it| it == shard.count))
    };
    shard().map(Some).ok_or_else(|| {
        "the Slurm array is not one range from SLURM_ARRAY_TASK_MIN to SLURM_ARRAY_TASK_MAX: use one such as \
         --array=1-8, or give --shard"
            .into()
    })
}
