//! A fleet in production: Redis far away or misconfigured, and workers that come, go and differ.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, tcp};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tower_headway::ErrorKind;
use tower_headway_sim::{Api, Limiter};

use crate::network::sockets::free_port;
use crate::support::servers::{Server, eventually, url};
use crate::support::*;

fn worker(upstream: &Upstream, url: &str, policy: &str) -> Client {
    Stack::Whole
        .over(upstream, &format!("shared = {{ redis = '{url}', timeout = '5s' }}\n{policy}"))
}

/// The URL of a way to the Redis at `port` on which each byte is `delay` late.
async fn far(port: u16, delay: Duration) -> String {
    async fn pipe(mut from: tcp::OwnedReadHalf, mut to: tcp::OwnedWriteHalf, delay: Duration) {
        let (line, mut arrivals) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
        tokio::spawn(async move {
            while let Some((at, bytes)) = arrivals.recv().await {
                sleep_until(at).await;
                let _ = to.write_all(&bytes).await;
            }
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let _ = line.send((Instant::now() + delay, buffer[..count].to_vec()));
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (near, far) = (
                stream.into_split(),
                TcpStream::connect(("127.0.0.1", port)).await.unwrap().into_split(),
            );
            tokio::spawn(pipe(near.0, far.1, delay));
            tokio::spawn(pipe(far.0, near.1, delay));
        }
    });
    url(near)
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn requests_ask_a_far_redis_side_by_side_and_keep_to_the_rate() {
    let _limit = crate::support::time_limit();
    for stacks in [&[Stack::Whole][..], &[Stack::ByHand], &[Stack::Whole; 3]] {
        let (port, upstream) = (free_port(), Upstream::ok());
        let _server = Server::start(port, "", &[]).await;
        let policy = format!(
            "pace.rate = '40/s'\nshared = {{ redis = '{}', timeout = '10s' }}",
            far(port, ms(100)).await
        );
        let jobs = stacks.iter().map(async |stack| {
            stack.over(&upstream, &policy).job(90 / stacks.len(), 40, item).await
        });
        assert!(join_all(jobs).await.iter().all(|lost| *lost == 0));
        let times = upstream.times();
        // One at a time, a worker would send no two within a round trip.
        assert!(peak(&times, 190) > stacks.len() + 1 && times[89] - times[0] >= 2000, "{times:?}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn those_who_wait_for_a_full_cap_do_not_all_ask_a_far_redis_for_each_slot() {
    let _limit = crate::support::time_limit();
    let port = free_port();
    let (server, url) = (Server::start(port, "", &[]).await, far(port, ms(2)).await);
    let upstream = Upstream::new(|n| status(200).after(ms(80 + n as u64 * 7 % 40)));
    let fleet = [(); 2].map(|()| worker(&upstream, &url, "concurrency.max = 16"));
    assert_eq!(join_all(fleet.iter().map(|worker| worker.job(200, 64, item))).await, [0; 2]);
    let scripts = crate::fleet::scripts_run(&server);
    assert!(scripts <= 400 * 4, "{scripts}");
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn workers_whose_policies_name_or_order_a_limit_differently_share_it() {
    let _limit = crate::support::time_limit();
    const LIMIT: &str = "{ rate = '1/h', burst = 3 }";
    let old = format!("route = [{{ path = '/items/{{id}}', pace = [{LIMIT}] }}]");
    let rollouts = [
        format!("route = [{{ name = 'items', path = '/items/{{n}}', pace = [{LIMIT}] }}]"),
        format!("route = [{{ path = '/items/{{id}}', pace = [{{ rate = '1000/s' }}, {LIMIT}] }}]"),
        format!("limit.items = {LIMIT}\nroute = [{{ path = '/items/{{id}}', limits = 'items' }}]"),
        old.replace("1/h", "2/h"),
    ];
    let roll_out = async |new: &String| {
        let (server, upstream) = (Server::start(free_port(), "", &[]).await, Upstream::ok());
        assert_eq!(worker(&upstream, &server.url(), &old).job(2, 1, item).await, 0);
        let new = worker(&upstream, &server.url(), new);
        assert_eq!(new.status(item(2)).await, 200);
        timeout(secs(1), new.status(item(3))).await.is_err()
    };
    assert_eq!(join_all(rollouts.iter().map(roll_out)).await, [true; 4]);
}

/// The key is the one that the first release uses for this policy and origin.
#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn a_limit_has_the_key_that_it_had_in_format_version_1() {
    let _limit = crate::support::time_limit();
    let server = Server::start(free_port(), "", &[]).await;
    worker(&Upstream::ok(), &server.url(), "pace.rate = '1/h'").status(item(0)).await;
    assert_eq!(
        server.ask("KEYS *:bucket").trim(),
        "headway:{v1:headway}:e8a4ab41ab3d1707853ed13170d6724f:bucket"
    );
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn workers_count_each_other_and_divide_the_limit_when_redis_goes() {
    let _limit = crate::support::time_limit();
    let (server, upstream) = (Server::start(free_port(), "", &[]).await, Upstream::ok());
    let policy = format!("pace.rate = '20/s'\nshared.redis = '{}'", server.url());
    let fleet = [Stack::Whole, Stack::Whole, Stack::Whole, Stack::ByHand]
        .map(|stack| stack.over(&upstream, &policy));
    let states = || {
        fleet
            .iter()
            .flat_map(|worker| worker.handles.iter().take(2))
            .map(|handle| handle.snapshot().shared().cloned().unwrap())
    };
    eventually("all have counted four", async || states().all(|state| state.workers() == Some(4)))
        .await;
    drop(server);
    assert_eq!(join_all(fleet.iter().map(|worker| worker.job(10, 4, item))).await, [0; 4]);
    let times = upstream.times();
    assert!(times[39] - times[0] >= 1750 && states().all(|state| !state.is_ok()), "{times:?}");
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn a_rate_that_some_workers_have_learned_holds_for_one_that_joins() {
    let _limit = crate::support::time_limit();
    let server = Server::start(free_port(), "", &[]).await;
    let api = Api::builder().limiter(Limiter::token_bucket(20, secs(1), 5)).build();
    let [first, second, third, late] =
        [(); 4].map(|()| worker(&Upstream::api(&api), &server.url(), ""));
    assert_eq!(
        join_all([first, second, third].iter().map(|worker| worker.job(50, 4, item))).await,
        [0; 3]
    );
    sleep(secs(1)).await;
    late.status(item(0)).await;
    let learned = late.handle().status(&item(0)).learned_rate();
    assert!(
        learned.is_some_and(|rate| (8.0..40.0).contains(&rate)),
        "{learned:?} after {:?}",
        api.stats()
    );
}

#[tokio::test]
#[ignore = "needs redis-server, which scripts/test installs"]
async fn the_check_finds_a_wrong_password_and_each_command_that_an_acl_lacks() {
    let _limit = crate::support::time_limit();
    let port = free_port();
    let server = Server::start(port, "", &[]).await;
    let page = include_str!("../../../docs/fleet.md");
    let rule = page.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    assert_eq!(server.ask(rule).trim(), "OK");
    let policy = "journal.shared = true\nconcurrency.max = 1\npace = [{ rate = '100/s' }, { rate = '100/s', algorithm = 'sliding-window' }]";
    let as_user = |password| {
        worker(&Upstream::ok(), &format!("redis://headway:{password}@127.0.0.1:{port}"), policy)
    };

    let client = as_user("PASSWORD");
    client.handle().check().await.unwrap();
    assert_eq!(client.job(6, 3, |n| crate::journal::keyed(&n.to_string())).await, 0);
    assert_eq!(server.ask("ACL LOG").trim(), "");
    let journal = client.handle().snapshot().journal().cloned().unwrap();
    assert!(journal.is_ok() && journal.warnings()[0].contains("appendonly no"), "{journal:?}");

    assert_eq!(as_user("wrong").handle().check().await.unwrap_err().kind(), ErrorKind::StoreFailed);
    let needed = rule
        .split(' ')
        .filter_map(|word| word.strip_prefix('+'))
        .filter(|command| !["info", "select"].contains(command));
    for command in needed {
        server.ask(&format!("ACL SETUSER headway -{command}"));
        assert!(as_user("PASSWORD").handle().check().await.is_err(), "{command}");
        server.ask(&format!("ACL SETUSER headway +{command}"));
    }
}

/// The ledger raises a worker's count to this figure, and the others learn the rate from that count.
#[test]
fn a_worker_does_not_report_its_refused_requests_as_accepted() {
    use tower_headway_core::judge::{Ask, Judge, Kind, Refusal, Reply};
    use tower_headway_core::{Moment, Target};

    let target = Target::new(&http::Method::GET, item(0).uri(), 0);
    let ask = Ask { target: &target, party: 0, record: Default::default(), since: None };
    let refused = Reply::Refused(Refusal { kind: Kind::Throttle, wait: None });
    let mut judge = Judge::default();
    let reports = [Reply::Accepted, refused, refused, Reply::Accepted, refused].map(|reply| {
        let receipt = judge.take(Moment::START, &ask, 0);
        judge.settle(Moment::START, receipt, &ask, reply);
        judge.take_news(0).refused
    });
    assert_eq!(reports, [None, Some(1), Some(1), None, Some(2)]);
}
