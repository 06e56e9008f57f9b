package dblade

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// refusalBeat is how often a node gives out the refusals of quotas.
const refusalBeat = 20 * time.Millisecond

// paceRefusal holds a quota's refusal until the next beat. Each one costs a survey and a log entry, so clients that
// insist are slowed, and come back together to share both. The change has nothing locked by now, unless it is a share of a span.
func (b *Blade) paceRefusal(change cf.Change, err error) {
	if _, isShare := change.(*cf.Span); !isShare && errors.Is(err, cf.ErrQuota) {
		b.sched.Sleep(refusalBeat - b.sched.Now()%refusalBeat)
	}
}

// QuotaUsage implements cf.Quotas.
func (b *Blade) QuotaUsage(c *cf.Call, query *cf.QuotaQuery, res *cf.QuotaPage) error {
	return b.onMember(c, func(r *run) error { return r.member.QuotaUsage(c, query, res) })
}

// QuotaCredit implements cf.Quotas.
func (b *Blade) QuotaCredit(c *cf.Call, query cf.CreditQuery, res *cf.Outstanding) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error { return r.keeper.Bank().Credit(v, query, res) })
}

// SetTree implements cf.Quotas.
func (b *Blade) SetTree(_ context.Context, op cf.SetTree) (changed int, err error) {
	err = b.onMember(&cf.Call{Member: op.Member}, func(r *run) (err error) {
		changed, err = r.member.SetTree(b.time(), op)
		return err
	})
	return changed, err
}

func addQuotaMetrics(add func(kind prometheus.ValueType, name, help string, value func(*Blade, *wafl.Stats) uint64)) {
	const counter = prometheus.CounterValue
	add(counter, "sheaf_quota_refusals_total", "Changes that a quota refused.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Refused.Load() })
	add(counter, "sheaf_quota_surveys_total", "Times that a member asked all others before it took credit.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Surveys.Load() })
	add(counter, "sheaf_quota_recalls_total", "Those that also took back spare credit, because a limit was near.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Recalls.Load() })
	add(counter, "sheaf_quota_guesses_total", "Those that went on without a sure answer from some member, which can let usage pass a limit.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Guesses.Load() })
	add(counter, "sheaf_quota_changes_repeated_total", "Changes that were logged again because they needed more credit than was foreseen.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Repeated.Load() })
	add(counter, "sheaf_quota_count_steps_total", "Logged steps in counting the files of a volume that has got its first quota.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.stripes.Quotas.Counted.Load() })
}
