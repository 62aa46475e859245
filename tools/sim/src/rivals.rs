//! How today's load balancers choose. They know the object, and their own requests in flight.

use std::rc::Rc;

use lbl5::route::CacheSet;
use lbl5::url::Key;

use crate::load::key_of;

/// HAProxy's number of points at a weight of 64. Fewer would give uneven shares, and flatter lbl5.
const POINTS_PER_CACHE: usize = 1024;

#[derive(Clone)]
pub enum Rival {
    RoundRobin {
        last: usize,
    },
    /// Ties are broken by round robin.
    LeastConnections {
        last: usize,
    },
    /// The hashes of the caches' names.
    Carp(Vec<u32>),
    /// With a bound, a cache may have no more than that multiple of the mean load, and the next on
    /// the ring takes the rest: Mirrokni, Thorup and Zadimoghaddam, *Consistent Hashing with
    /// Bounded Loads*.
    Ring {
        points: Rc<[(u32, u16)]>,
        bound: Option<f64>,
    },
}

impl Rival {
    pub fn carp(names: &[String]) -> Self {
        Self::Carp(names.iter().map(|name| carp_spread(carp_hash(name.as_bytes()))).collect())
    }

    pub fn ring(names: &[String], bound: Option<f64>) -> Self {
        let points_of = |(index, name): (u16, &String)| {
            let mut random = fastrand::Rng::with_seed(position(key_of(name.as_bytes())).into());
            (0..POINTS_PER_CACHE).map(move |_| (random.u32(..), index))
        };
        let mut points: Vec<_> = (0..).zip(names).flat_map(points_of).collect();
        points.sort_unstable();
        Self::Ring { points: points.into(), bound }
    }

    pub fn choose(&mut self, key: Key, loads: &[u32], usable: &CacheSet) -> Option<usize> {
        let after = |last: usize| {
            (last + 1..loads.len()).chain(0..=last).filter(|&index| usable.contains(index))
        };
        match self {
            Self::RoundRobin { last } => after(*last).next().inspect(|&next| *last = next),
            Self::LeastConnections { last } => {
                after(*last).min_by_key(|&index| loads[index]).inspect(|&next| *last = next)
            }
            Self::Carp(members) => {
                let url = carp_hash(&key.to_bytes());
                after(0).max_by_key(|&index| carp_spread(url ^ members[index]))
            }
            Self::Ring { points, bound } => {
                let limit = bound.map_or(f64::INFINITY, |bound| {
                    bound * f64::from(1 + loads.iter().sum::<u32>()) / usable.count() as f64
                });
                let (before, onward) =
                    points.split_at(points.partition_point(|point| point.0 < position(key)));
                let mut owners = onward.iter().chain(before).map(|&(_, index)| usize::from(index));
                owners.find(|&index| usable.contains(index) && f64::from(loads[index]) < limit)
            }
        }
    }
}

fn position(key: Key) -> u32 {
    u128::from_be_bytes(key.to_bytes()) as u32
}

/// This function and the next are from Valloppillil and Ross, *Cache Array Routing Protocol v1.0*.
fn carp_hash(text: &[u8]) -> u32 {
    text.iter().fold(0, |hash: u32, &byte| {
        hash.wrapping_add(hash.rotate_left(19)).wrapping_add(byte.into())
    })
}

fn carp_spread(hash: u32) -> u32 {
    hash.wrapping_add(hash.wrapping_mul(0x6253_1965)).rotate_left(21)
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;
    use crate::load::Object;

    fn names() -> [String; 4] {
        ["north", "east", "south", "west"].map(String::from)
    }

    #[test]
    fn hashes_share_evenly_and_move_only_a_lost_caches_objects() {
        for mut rival in [Rival::carp(&names()), Rival::ring(&names(), None)] {
            let mut homes = |lost| -> Vec<usize> {
                let home = |number| {
                    rival.choose(
                        Object::numbered(number).key,
                        &[0; 4],
                        &(0..4).filter(|&index| index != lost).collect(),
                    )
                };
                (0..8000).filter_map(home).collect()
            };
            let all = homes(4);
            let fewer = homes(1);
            assert!(all.iter().counts().values().all(|count| (1800..2200).contains(count)));
            assert!(
                all.iter().zip(fewer).all(|(&before, after)| (before == 1) == (before != after))
            );
        }
    }

    #[test]
    fn a_hot_object_spills_only_past_the_bound() {
        for (mut rival, expected) in [
            (Rival::ring(&names(), None), [0, 0, 0, 40]),
            (Rival::ring(&names(), Some(1.5)), [0, 10, 15, 15]),
            (Rival::LeastConnections { last: 0 }, [10; 4]),
            (Rival::RoundRobin { last: 0 }, [10; 4]),
        ] {
            let mut loads = [0; 4];
            for _ in 0..40 {
                loads[rival.choose(Object::numbered(0).key, &loads, &(0..4).collect()).unwrap()] +=
                    1;
            }
            loads.sort();
            assert_eq!(loads, expected);
        }
    }
}
