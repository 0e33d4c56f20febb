//! Turns a document into the checked settings of each route.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use tower_headway_core::backoff::Backoff;
use tower_headway_core::pace::Spec;
use tower_headway_core::{Cost, Rate, Unit, breaker, headers, quota};

use super::builder::Hooks;
use super::document::Document;
use super::scope::Scope;
use super::section::Section;
use super::sections::{
    CostSettings, IdempotencySettings, JournalSettings, KeySettings, QueueSettings, QuotaSettings,
    RetrySettings,
};
use super::source::join;
use super::{
    Algorithm, Breaker, BreakerFigures, Classify, Concurrency, Dialect, Key, Keyer, Pace,
    PaceFigures, PolicyError, Route, Rule, Shared, SharedSettings, SlotFigures, WhenOpen,
};
use crate::error::policy::unknown;

/// A limit as a policy defines it. Routes that share a limit share its definition.
#[derive(Debug)]
pub(crate) struct Definition<F> {
    /// Where it is defined, such as `pace` or `route.login.pace`.
    pub(crate) name: Arc<str>,
    /// Tells it from others in a ledger. It leaves out the figures, so that a reload keeps the count.
    pub(crate) id: String,
    pub(crate) keyer: Keyer,
    pub(crate) figures: Arc<F>,
}

pub(crate) type Definitions<F> = Vec<Arc<Definition<F>>>;

/// All that applies to the requests of one route.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) route: Option<String>,
    pub(crate) paces: Definitions<PaceFigures>,
    pub(crate) slots: Definitions<SlotFigures>,
    pub(crate) breaker: Option<Arc<Definition<BreakerFigures>>>,
    pub(crate) tracker: Option<Arc<Definition<()>>>,
    pub(crate) quota: QuotaSettings,
    pub(crate) quota_rules: quota::Rules,
    pub(crate) retry: RetrySettings,
    pub(crate) backoff: Backoff,
    /// Whether the policy sets these itself, so that they are followed to the letter.
    pub(crate) sets_delays: bool,
    pub(crate) sets_budget: bool,
    pub(crate) idempotency: IdempotencySettings,
    pub(crate) key_header: HeaderName,
    pub(crate) queue: QueueSettings,
    pub(crate) costs: CostSettings,
    pub(crate) default_cost: Cost,
    pub(crate) rules: Vec<Rule>,
    pub(crate) dialects: Vec<headers::Dialect>,
    pub(crate) keys: Arc<KeySettings>,
    pub(crate) journal: JournalSettings,
    pub(crate) hooks: Hooks,
}

pub(super) struct Resolver<'a> {
    document: &'a Document,
    hooks: &'a Hooks,
    keys: Arc<KeySettings>,
    named: Vec<(&'a str, Arc<Definition<PaceFigures>>)>,
    trackers: Definitions<()>,
}

impl<'a> Resolver<'a> {
    pub(super) fn new(document: &'a Document, hooks: &'a Hooks) -> Result<Self, PolicyError> {
        let keys = Arc::new(document.keys.resolve("keys")?);
        let mut resolver = Self { document, hooks, keys, named: Vec::new(), trackers: Vec::new() };
        for (name, limit) in &document.limit {
            resolver.named.push((name, resolver.pace(limit, &join("limit", name), 0)?));
        }
        Ok(resolver)
    }

    /// The settings of a route, given those of the policy itself; or, with neither, the latter.
    pub(super) fn settings(
        &mut self,
        route: Option<(&Route, &Settings)>,
    ) -> Result<Settings, PolicyError> {
        let label = route.map(|(route, _)| route.label());
        let prefix = label.as_ref().map(|label| join("route", label)).unwrap_or_default();
        let path = |key| join(&prefix, key);
        let own = route.map_or(&self.document.scope, |(route, _)| &route.scope);
        let mut scope = self.document.scope.clone();
        if route.is_some() {
            scope.overlay(own);
        }

        let (mut paces, mut slots) =
            route.map(|(_, base)| (base.paces.clone(), base.slots.clone())).unwrap_or_default();
        for (place, pace) in own.pace.iter().flatten().enumerate() {
            paces.push(self.pace(pace, &path("pace"), place)?);
        }
        self.add_named(own, &path("limits"), &mut paces)?;
        for (place, concurrency) in own.concurrency.iter().flatten().enumerate() {
            slots.push(self.slots(concurrency, &path("concurrency"), place)?);
        }
        let breaker = match route {
            Some((_, base)) if !own.breaker.is_set() => base.breaker.clone(),
            _ => self.breaker(&scope.breaker, &path("breaker"))?,
        };

        let quota = scope.quota.resolve(&path("quota"))?;
        let queue = scope.queue.resolve(&path("queue"))?;
        let retry = scope.retry.resolve(&path("retry"))?;
        let costs = scope.cost.resolve(&path("cost"))?;
        let idempotency = scope.idempotency.resolve(&path("idempotency"))?;
        Ok(Settings {
            route: label,
            paces,
            slots,
            breaker,
            tracker: quota.enabled.then(|| self.tracker(&quota.per, &path("quota"))),
            quota_rules: quota_rules(&quota, &queue),
            backoff: backoff(&retry),
            sets_delays: scope.retry.base_delay.is_some()
                || scope.retry.max_delay.is_some()
                || scope.retry.jitter.is_some(),
            sets_budget: scope.retry.budget.is_some() || scope.retry.budget_per_second.is_some(),
            key_header: HeaderName::try_from(&idempotency.header)
                .map_err(|error| PolicyError::new(&path("idempotency.header"), None, error))?,
            default_cost: default_cost(&costs),
            rules: scope
                .classify
                .iter()
                .map(|rule| self::rule(rule, &path("classify")))
                .collect::<Result<_, _>>()?,
            dialects: scope
                .dialect
                .iter()
                .map(|one| dialect(one, &path("dialect")))
                .collect::<Result<_, _>>()?,
            keys: self.keys.clone(),
            journal: self.journal(&scope, &path("idempotency.derive_key"))?,
            hooks: self.hooks.clone(),
            quota,
            retry,
            idempotency,
            queue,
            costs,
        })
    }

    fn journal(&self, scope: &Scope, derive_key: &str) -> Result<JournalSettings, PolicyError> {
        let journal = &self.document.journal;
        let shared = journal.shared.as_ref().filter(|shared| shared.value);
        let named = [journal.sqlite.is_some(), journal.memory.is_some(), shared.is_some()];
        let stores = named.into_iter().filter(|named| *named).count();
        let storeless = stores == 0 && self.hooks.store.is_none();
        if let Some(sqlite) = journal.sqlite.as_ref().filter(|_| !cfg!(feature = "sqlite")) {
            Err(sqlite.error("journal.sqlite", "needs the feature `sqlite` of tower-headway"))
        } else if let Some(shared) = shared.filter(|_| !self.document.shared.is_set()) {
            Err(shared.error("journal.shared", "needs a `[shared]` that names a Redis"))
        } else if stores > 1 || (storeless && (journal.is_set() || journal.place.is_some())) {
            Err(PolicyError::new(
                "journal",
                journal.place.as_ref(),
                "needs exactly one of `sqlite`, `shared` and `memory`",
            ))
        } else if let Some(derive) =
            scope.idempotency.derive_key.as_ref().filter(|derive| derive.value && storeless)
        {
            Err(derive.error(derive_key, "needs a `[journal]`"))
        } else {
            journal.resolve("journal")
        }
    }

    /// `mark` tells the limit from others of its name.
    fn define<F>(&self, name: &str, mark: &str, per: Key, figures: F) -> Arc<Definition<F>> {
        Arc::new(Definition {
            name: name.into(),
            id: format!("{name}/{mark}"),
            keyer: Keyer::new(per, &self.keys),
            figures: Arc::new(figures),
        })
    }

    fn add_named(
        &self,
        scope: &Scope,
        path: &str,
        paces: &mut Definitions<PaceFigures>,
    ) -> Result<(), PolicyError> {
        let Some(names) = &scope.limits else { return Ok(()) };
        for name in &names.value.0 {
            let known = || self.named.iter().map(|(name, _)| *name);
            let found = self.named.iter().find(|(known, _)| *known == name.to_lowercase());
            let (_, limit) =
                found.ok_or_else(|| names.error(path, unknown("limit", name, known())))?;
            if !paces.iter().any(|pace| Arc::ptr_eq(pace, limit)) {
                paces.push(limit.clone());
            }
        }
        Ok(())
    }

    fn pace(
        &self,
        pace: &Pace,
        path: &str,
        place: usize,
    ) -> Result<Arc<Definition<PaceFigures>>, PolicyError> {
        let settings = pace.resolve(path)?;
        let missing = || PolicyError::new(&join(path, "rate"), pace.place.as_ref(), "is missing");
        let rate: Rate = settings.rate.ok_or_else(missing)?;
        if let Some(burst) =
            pace.burst.as_ref().filter(|_| settings.algorithm != Algorithm::TokenBucket)
        {
            return Err(burst.error(
                &join(path, "burst"),
                "only a token bucket has a burst; a window admits its whole count at once",
            ));
        }
        let usual_burst = if settings.unit == Unit::Requests { 1 } else { rate.count() as u64 };
        let spec =
            Spec::new(settings.algorithm, rate, settings.burst.map_or(usual_burst, u64::from));
        let mark = format!("{place}/{}", settings.unit.as_str());
        Ok(self.define(path, &mark, settings.per, PaceFigures { spec, unit: settings.unit }))
    }

    fn slots(
        &self,
        concurrency: &Concurrency,
        path: &str,
        place: usize,
    ) -> Result<Arc<Definition<SlotFigures>>, PolicyError> {
        let settings = concurrency.resolve(path)?;
        let missing =
            || PolicyError::new(&join(path, "max"), concurrency.place.as_ref(), "is missing");
        let figures = SlotFigures {
            max: settings.max.ok_or_else(missing)?,
            until_body_ends: settings.until_body_ends,
        };
        Ok(self.define(path, &place.to_string(), settings.per, figures))
    }

    fn breaker(
        &self,
        breaker: &Breaker,
        path: &str,
    ) -> Result<Option<Arc<Definition<BreakerFigures>>>, PolicyError> {
        let settings = breaker.resolve(path)?;
        let counts = breaker.consecutive_failures.is_some()
            || breaker.failure_rate.is_some()
            || breaker.open_for.is_some()
            || breaker.probes.is_some()
            || breaker.probe_timeout.is_some()
            || (breaker.when_open.is_some() && settings.when_open != WhenOpen::Wait);
        let rules = breaker::Rules {
            consecutive_failures: settings
                .consecutive_failures
                .unwrap_or((counts && settings.failure_rate.is_none()).then_some(10)),
            failure_rate: settings.failure_rate,
            min_calls: settings.min_calls,
            window: settings.window,
            open_for: settings.open_for,
            probes: settings.probes,
            probe_timeout: settings.probe_timeout,
            wait: settings.when_open != WhenOpen::Fail,
        };
        let figures = BreakerFigures {
            name: path.to_owned(),
            rules,
            counts,
            fails_on_status: settings.when_open == WhenOpen::WaitIfDown,
            failure_statuses: settings.failure_statuses,
        };
        Ok(settings.enabled.then(|| self.define(path, "", settings.per, figures)))
    }

    /// Routes with the same key share what is learned, so that a pause holds all of them.
    fn tracker(&mut self, per: &Key, path: &str) -> Arc<Definition<()>> {
        let new = self.define(path, "", per.clone(), ());
        self.trackers.iter().find(|old| old.keyer == new.keyer).cloned().unwrap_or_else(|| {
            self.trackers.push(new.clone());
            new
        })
    }
}

pub(super) fn shared(shared: &Shared) -> Result<SharedSettings, PolicyError> {
    let settings = shared.resolve("shared")?;
    let error = |problem: &dyn std::fmt::Display| {
        Err(PolicyError::new("shared", shared.place.as_ref(), problem))
    };
    if !shared.is_set() && shared.place.is_none() {
        return Ok(settings);
    } else if !cfg!(feature = "redis") {
        return error(&"needs the feature `redis` of tower-headway");
    } else if settings.redis.is_some() == settings.cluster.is_some()
        || (settings.sentinels.is_some() && settings.redis.is_none())
    {
        return error(&"needs either `redis`, with or without `sentinels`, or `cluster`");
    }
    #[cfg(feature = "redis")]
    if let Some(Err(invalid)) = settings.open() {
        return error(&invalid);
    }
    Ok(settings)
}

fn quota_rules(quota: &QuotaSettings, queue: &QueueSettings) -> quota::Rules {
    quota::Rules {
        reserve: quota.reserve.into(),
        share: quota.share,
        live_reserve: queue.live_reserve,
        spread_below: quota.spread_below,
        warn_at: quota.warn_at,
        max_wait: quota.max_wait,
        adaptive: quota.adaptive,
        refills: quota.refills,
        window: quota.window,
    }
}

fn backoff(retry: &RetrySettings) -> Backoff {
    let cap = retry.max_delay.unwrap_or(retry.base_delay.max(Duration::from_secs(30)));
    Backoff { base: retry.base_delay, cap, jitter: retry.jitter, added: retry.additive_jitter }
}

fn default_cost(costs: &CostSettings) -> Cost {
    let amounts = [
        (Unit::Requests, costs.requests),
        (Unit::Tokens, costs.tokens),
        (Unit::InputTokens, costs.input_tokens),
        (Unit::OutputTokens, costs.output_tokens),
        (Unit::Points, costs.points),
    ];
    amounts.into_iter().fold(Cost::default(), |cost, (unit, amount)| {
        amount.map_or(cost, |amount| cost.and(unit, amount))
    })
}

fn rule(classify: &Classify, path: &str) -> Result<Rule, PolicyError> {
    Rule::new(classify.resolve(path)?)
        .map_err(|problem| PolicyError::new(path, classify.place.as_ref(), problem))
}

fn dialect(dialect: &Dialect, path: &str) -> Result<headers::Dialect, PolicyError> {
    let settings = dialect.resolve(path)?;
    if [&settings.remaining, &settings.used, &settings.retry_after]
        .iter()
        .all(|header| header.is_none())
    {
        return Err(PolicyError::new(
            path,
            dialect.place.as_ref(),
            "needs one of `remaining`, `used` and `retry_after`",
        ));
    }
    let lowercase = |header: Option<String>| header.map(|name| name.to_ascii_lowercase());
    Ok(headers::Dialect {
        name: settings.name,
        unit: settings.unit,
        limit: lowercase(settings.limit),
        remaining: lowercase(settings.remaining),
        used: lowercase(settings.used),
        reset: lowercase(settings.reset),
        bucket: lowercase(settings.bucket),
        retry_after: lowercase(settings.retry_after),
        time: settings.time,
        window: settings.window,
    })
}

#[cfg(feature = "redis")]
impl SharedSettings {
    /// The Redis that these name, if any.
    pub(crate) fn open(
        &self,
    ) -> Option<Result<tower_headway_redis::Redis, tower_headway_redis::InvalidUrl>> {
        use tower_headway_redis::Redis;
        let redis = match (&self.redis, &self.sentinels, &self.cluster) {
            (_, _, Some(nodes)) => Redis::cluster(nodes.0.iter().map(|url| &url.0)),
            (Some(primary), Some(sentinels), _) => {
                Redis::sentinel(sentinels.0.iter().map(|url| &url.0), &primary.0)
            }
            (Some(server), ..) => Redis::server(&server.0),
            _ => return None,
        };
        Some(redis.map(|redis| redis.prefix(&self.prefix)))
    }
}
