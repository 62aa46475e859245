use std::sync::Arc;
use std::time::{Duration, Instant};

use super::*;
use crate::digest::{DigestBuilder, Holding};
use crate::url::Key;
use crate::url::tests::numbered_key;

const MS: Duration = Duration::from_millis(1);

struct Farm {
    now: Instant,
    router: Router,
    caches: Vec<Candidate>,
}

impl Farm {
    fn of(policy: Policy, names: &str) -> Self {
        let now = Instant::now();
        let router = Router::new(now, RouterSettings { policy, ..RouterSettings::default() });
        let caches = names.split(' ').map(|name| Candidate::new(router.add_member(name, 1.0)));
        Self { now, caches: caches.collect(), router }
    }

    fn choose(&self, key: Key) -> Choice {
        self.router.choose(self.now, key, &self.caches, &CacheSet::default()).unwrap()
    }

    fn send(&self, key: Key) -> (usize, Dispatch) {
        let choice = self.choose(key);
        (choice.index, self.router.dispatch(self.now, key, self.member(choice.index), choice))
    }

    fn member(&self, index: usize) -> &Arc<Member> {
        &self.caches[index].member
    }

    /// Gives a cache a digest in which `key` is hot or cold.
    fn hold(&mut self, index: usize, key: Key, requests: u32) {
        let mut held: Vec<_> =
            (1..10).map(|it| Holding { key: numbered_key(it), requests: 5 }).collect();
        held.push(Holding { key, requests });
        self.caches[index].digest = Some(Arc::new(DigestBuilder::default().build(&held)));
    }

    fn homes(&self) -> Vec<&str> {
        (0..10_000).map(|it| self.member(self.choose(numbered_key(it)).index).name()).collect()
    }
}

#[test]
fn digest_rank_workload_and_rtt_each_change_the_choice() {
    for policy in [Policy::LbL5, Policy::Thesis] {
        let mut farm = Farm::of(policy, "a b c");
        let key = numbered_key(0);
        let first = farm.choose(key).index;
        let cold = (first + 1) % 3;
        let hot = (first + 2) % 3;

        farm.hold(cold, key, 1);
        let Choice { index, reason, expects_hit, listed, .. } = farm.choose(key);
        assert_eq!((index, reason, expects_hit, listed), (cold, Reason::Digest, true, Some(true)));

        // Whichever of two holders the tie goes to, rank alone must be able to reverse it.
        for (higher, lower) in [(cold, hot), (hot, cold)] {
            farm.hold(higher, key, 100);
            farm.hold(lower, key, 1);
            assert_eq!(farm.choose(key).index, higher, "{policy:?}: rank");
        }

        farm.member(hot).set_workload(50, 0);
        assert_eq!(farm.choose(key).index, cold, "{policy:?}: workload");
        farm.member(hot).set_workload(0, 0);
        assert_eq!(farm.choose(key).index, hot);

        farm.member(hot).set_rtt(50 * MS);
        assert_eq!(farm.choose(key).index, cold, "{policy:?}: RTT");
    }
}

#[test]
fn our_own_requests_in_a_poll_are_not_counted_twice() {
    let farm = Farm::of(Policy::LbL5, "a");
    let pending: Vec<_> = (0..5).map(|_| farm.send(numbered_key(0))).collect();
    farm.member(0).set_workload(7, farm.member(0).in_flight());
    assert_eq!(
        farm.member(0).costs().queue,
        4 + 2,
        "four expected hits, and two of another switch"
    );
    drop(pending);
    assert_eq!((farm.member(0).costs().queue, farm.member(0).in_flight()), (2, 0));
}

#[test]
fn on_a_calm_farm_the_default_policy_is_the_hash() {
    let farm = Farm::of(Policy::LbL5, "a b c d");
    assert_eq!(farm.homes(), Farm::of(Policy::Hash, "a b c d").homes());
    assert_eq!(farm.choose(numbered_key(0)).reason, Reason::Home);
}

#[test]
fn homes_follow_names_and_not_positions() {
    let four = Farm::of(Policy::Hash, "a b c d");
    assert_eq!(four.homes(), Farm::of(Policy::Hash, "d b a c").homes());
    assert_eq!(four.homes()[..12].concat(), "cbbadbcaadac", "switches of all versions must agree");

    let five = Farm::of(Policy::Hash, "a b e c d");
    let moved: Vec<_> =
        four.homes().into_iter().zip(five.homes()).filter(|(a, b)| a != b).collect();
    assert!(moved.iter().all(|(_, new)| *new == "e"));
    assert!((1900..2100).contains(&moved.len()), "{}", moved.len());
}

#[test]
fn weight_sets_the_share_of_homes() {
    let mut farm = Farm::of(Policy::Hash, "a");
    farm.caches.push(Candidate::new(farm.router.add_member("b", 3.0)));
    let share = farm.homes().iter().filter(|name| **name == "b").count();
    assert!((7350..7650).contains(&share), "{share}");
}

#[test]
fn hash_ignores_digests_and_local_takes_the_nearest() {
    let mut hash = Farm::of(Policy::Hash, "a b");
    let key = numbered_key(0);
    let home = hash.choose(key).index;
    hash.hold(1 - home, key, 1);
    assert_eq!(hash.choose(key).index, home);

    let mut local = Farm::of(Policy::Local, "a b");
    local.member(0).set_rtt(5 * MS);
    assert!(local.homes().iter().all(|name| *name == "b"));
    local.caches[1].live = false;
    assert!(local.homes().iter().all(|name| *name == "a"));
}

#[test]
fn a_dead_or_tried_cache_is_never_chosen() {
    let mut farm = Farm::of(Policy::LbL5, "a b");
    farm.caches[0].live = false;
    let mut tried = CacheSet::default();
    tried.insert(1);
    assert_eq!(farm.router.choose(farm.now, numbered_key(0), &farm.caches, &tried), None);
}

#[test]
fn a_placement_holds_until_the_digest_should_show_it_or_the_cache_restarts() {
    let mut farm = Farm::of(Policy::LbL5, "a b");
    let key = numbered_key(0);
    let home = farm.choose(key).index;
    farm.caches[home].live = false;
    let (other, _) = farm.send(key);
    farm.caches[home].live = true;
    farm.hold(other, numbered_key(1), 1);
    let Choice { index, reason, expects_hit, listed, .. } = farm.choose(key);
    assert_eq!((index, reason, expects_hit, listed), (other, Reason::Placed, true, Some(false)));

    farm.now += Duration::from_secs(31);
    assert_eq!(farm.choose(key).index, home);
    farm.router.note_holder(farm.now, key, farm.member(other));
    farm.router.forget_placements(farm.member(other));
    assert_eq!(farm.choose(key).index, home);
}

#[test]
fn with_no_digests_an_object_that_is_left_alone_goes_home_and_is_expected_there() {
    let mut farm = Farm::of(Policy::LbL5, "a b");
    let key = numbered_key(0);
    let home = farm.choose(key).index;
    farm.router.note_holder(farm.now, key, farm.member(1 - home));
    assert_eq!(farm.choose(key).index, 1 - home);
    farm.now += Duration::from_secs(31);
    assert_eq!(farm.send(key).0, home);
    farm.now += Duration::from_secs(3600);
    assert!(farm.choose(key).expects_hit);
}

#[test]
fn expected_hits_that_often_miss_do_not_make_a_cache_look_slow() {
    let farm = Farm::of(Policy::LbL5, "a");
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let taken = if random.bool() { 2 * MS } else { 150 * MS };
        farm.router.learn(farm.now + taken, &mut farm.send(numbered_key(0)).1);
    }
    assert!(farm.member(0).costs().hit < 3 * MS, "{:?}", farm.member(0).costs());
}

#[test]
fn a_silent_cache_is_left_until_it_answers_or_its_requests_are_given_up() {
    for answers in [true, false] {
        let mut farm = Farm::of(Policy::LbL5, "a b");
        let key = numbered_key(0);
        let hung = farm.choose(key).index;
        let mut keys = (0..).map(numbered_key);
        let [first, second, third] =
            [(); 3].map(|()| keys.find(|&it| farm.choose(it).index == hung).unwrap());
        [first, second, third].into_iter().for_each(|it| drop(farm.send(it)));
        let mut stuck: Vec<_> = [first, second, first, second].map(|it| farm.send(it).1).into();
        farm.now += 200 * MS;
        assert_eq!(farm.choose(key).index, hung, "two may be slow pages");
        stuck.push(farm.send(third).1);
        assert_ne!(farm.choose(key).index, hung);
        match answers {
            true => farm.router.learn(farm.now, &mut stuck[0]),
            false => stuck.clear(),
        }
        assert_eq!(farm.choose(key).index, hung);
    }
}

#[test]
fn a_new_object_stays_at_the_near_site_if_a_digest_will_show_it_there() {
    let mut farm = Farm::of(Policy::LbL5, "a b c");
    farm.member(1).set_rtt(4 * MS);
    farm.member(2).set_rtt(20 * MS);
    assert_eq!(farm.homes(), Farm::of(Policy::Hash, "a b c").homes());
    (0..3).for_each(|index| {
        farm.caches[index].digest = Some(DigestBuilder::default().build(&[]).into())
    });
    assert_eq!(farm.homes(), Farm::of(Policy::Hash, "a b").homes());
}

#[test]
fn trips_to_another_site_earn_a_copy_unless_new_objects_push_copies_out_meanwhile() {
    let trips_until_copied = |newcomers_between: u32| {
        let mut farm = Farm::of(Policy::LbL5, "near far");
        let key = numbered_key(0);
        farm.member(1).set_rtt(10 * MS);
        farm.hold(1, key, 1);
        (0..20).position(|trip| {
            let first = 100 + trip * newcomers_between;
            (first..first + newcomers_between)
                .for_each(|number| drop(farm.send(numbered_key(number))));
            farm.send(key).0 == 0
        })
    };
    assert_eq!([0, 2000].map(trips_until_copied), [Some(3), None]);
}

#[test]
fn a_flash_crowd_spreads_and_its_heat_fades() {
    let farm = Farm::of(Policy::LbL5, "a b c");
    let key = numbered_key(0);
    let crowd: Vec<_> = (0..300).map(|_| farm.send(key)).collect();
    for index in 0..3 {
        assert!(crowd.iter().filter(|sent| sent.0 == index).count() > 60);
    }
    drop(crowd);

    let holder = farm.choose(key).index;
    farm.member(holder).set_workload(10, 0);
    assert_ne!(farm.choose(key).index, holder, "a short queue moves a hot object");
    (1..12_000).for_each(|number| drop(farm.send(numbered_key(number))));
    assert_eq!(farm.choose(key).index, holder, "but not one that has cooled");
}

#[test]
fn after_a_failed_fetch_a_crowd_stays_with_the_holder_for_a_while() {
    let mut farm = Farm::of(Policy::LbL5, "a b c d e f");
    let key = numbered_key(0);
    let (holder, answered) = farm.send(key);
    farm.router.note_answer(farm.now, &answered);
    let mut crowd: Vec<_> = (0..300).map(|_| farm.send(key)).collect();
    let (_, miss) = crowd.iter_mut().rfind(|sent| sent.0 != holder).unwrap();
    farm.router.note_failure(farm.now, miss);
    assert_eq!(farm.router.holders(farm.now, key, &farm.caches), CacheSet::from_iter([holder]));

    crowd.extend((0..300).map(|_| farm.send(key)));
    assert!(crowd[300..].iter().all(|sent| sent.0 == holder));
    farm.now += 11_000 * MS;
    assert_ne!(farm.choose(key).index, holder);
}

#[test]
fn a_slow_cache_is_left_and_later_tried_again() {
    let farm = Farm::of(Policy::LbL5, "a b");
    let key = numbered_key(0);
    let slow = farm.choose(key).index;
    let mut requests = 0;
    while farm.choose(key).index == slow {
        farm.router.learn(farm.now + 500 * MS, &mut farm.send(key).1);
        requests += 1;
        assert!(requests < 60);
    }
    assert!(requests > 10, "a few outliers must move nothing");

    (0..120).for_each(|_| farm.router.tick(&farm.caches));
    assert_eq!(farm.choose(key).index, slow);
}

#[test]
fn noise_does_not_scatter_objects_when_the_origin_is_near() {
    let farm = Farm::of(Policy::LbL5, "a b c");
    let mut random = fastrand::Rng::with_seed(1);
    let hash = Farm::of(Policy::Hash, "a b c");
    for number in 0..20_000 {
        let key = numbered_key(number % 2000);
        farm.member(random.usize(..3)).set_workload(random.u32(..8), 0);
        let (index, mut dispatch) = farm.send(key);
        assert_eq!(index, hash.choose(key).index);
        let micros = if number < 2000 { 1000 } else { 100 } + random.u64(..500);
        farm.router.learn(farm.now + Duration::from_micros(micros), &mut dispatch);
    }
}

#[test]
fn a_cache_that_starts_slowly_takes_twice_as_many_misses_each_round() {
    let farm = Farm::of(Policy::LbL5, "a b");
    farm.member(0).start_slowly();
    let taken = [0, 1, 2, 3].map(|round| {
        let mut sent: Vec<_> =
            (0..200).map(|number| farm.send(numbered_key(200 * round + number))).collect();
        sent.iter_mut().for_each(|(_, dispatch)| farm.router.learn(farm.now + 100 * MS, dispatch));
        sent.iter().filter(|(index, _)| *index == 0).count()
    });
    assert_eq!(taken, [4, 8, 16, 32]);

    let alone = Farm::of(Policy::LbL5, "a");
    alone.member(0).start_slowly();
    let _all_taken: Vec<_> = (0..10).map(|number| alone.send(numbered_key(number))).collect();
    assert_eq!(alone.member(0).in_flight(), 10);
}

#[test]
fn only_a_digest_can_rule_a_holder_out() {
    let mut farm = Farm::of(Policy::LbL5, "a b c d e");
    let key = numbered_key(0);
    let home = farm.choose(key).index;
    let [listed, placed, silent, _empty] = [1, 2, 3, 4].map(|step| (home + step) % 5);
    (0..5).filter(|&index| index != silent).for_each(|index| farm.hold(index, numbered_key(1), 1));
    farm.hold(listed, key, 1);
    farm.caches[listed].live = false;
    farm.router.dispatch(farm.now, key, farm.member(placed), farm.choose(key));
    let holders = farm.router.possible_holders(farm.now, key, &farm.caches);
    assert_eq!(holders, [home, listed, placed, silent].into_iter().collect());
}

#[test]
fn an_explanation_has_the_choice_and_the_test_that_each_other_cache_failed() {
    let mut farm = Farm::of(Policy::LbL5, "hot cold empty far dead");
    let key = numbered_key(0);
    [(0, 100), (1, 1), (3, 100), (4, 100)]
        .into_iter()
        .for_each(|(index, requests)| farm.hold(index, key, requests));
    farm.member(3).set_rtt(10 * MS);
    farm.caches[4].live = false;
    let explain =
        |farm: &Farm, key| farm.router.explain(farm.now, key, &farm.caches, &CacheSet::default());
    let Explanation { choice, caches } = explain(&farm, key);
    assert_eq!(choice, Some(farm.choose(key)));
    let lost_on: Vec<_> = caches.iter().map(|cache| cache.lost_on).collect();
    use Criterion::*;
    assert_eq!(lost_on, [None, Some(Rank), Some(Cost), Some(Distance), Some(Availability)]);
    let terms = |index: usize| {
        caches[index]
            .cost
            .map(|cost| [cost.wait, cost.fetch].map(|it| (it.as_secs_f64() * 1e3).round()))
    };
    assert_eq!([2, 3, 4].map(terms), [Some([1.0, 100.0]), Some([11.0, 0.0]), None]);

    for policy in [Policy::LbL5, Policy::Thesis, Policy::Hash, Policy::Local] {
        farm.router =
            farm.router.with_settings(RouterSettings { policy, ..RouterSettings::default() });
        for key in (0..50).map(numbered_key) {
            let caches = explain(&farm, key).caches;
            let winners = (0..caches.len()).filter(|&index| caches[index].lost_on.is_none());
            assert!(winners.eq([farm.choose(key).index]), "{policy:?}");
        }
    }
}
