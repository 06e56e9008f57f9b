package route

import (
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// recentQuotas is indexed by a hash of volume and key. A collision only costs questions.
type recentQuotas [256]struct {
	mu        sync.Mutex
	volume    cf.VolumeID
	key       cf.QuotaKey
	began     sched.Instant
	questions int
	last      cf.QuotaUsage // without a key until there is an answer
}

// RecentQuota returns the state of one key for clients. As RecentUsage does, past the period's questions it repeats its last answer.
func (r *Router) RecentQuota(v *vldb.Volume, key cf.QuotaKey) (vldb.QuotaState, error) {
	q, now := &r.quotas[(key.Number()^uint64(v.ID)<<34)*0x9e3779b97f4a7c15>>56], r.sched.Now()
	q.mu.Lock()
	if q.volume != v.ID || q.key != key || now-q.began >= usagePeriod {
		q.volume, q.key, q.began, q.questions, q.last = v.ID, key, now, 0, cf.QuotaUsage{}
	}
	if last := q.last; q.questions >= usageQuestions && last.Key == key {
		q.mu.Unlock()
		return v.Quotas.State(&last), nil
	}
	q.questions += len(v.Members)
	q.mu.Unlock()

	page, err := r.QuotaUsage(v, cf.QuotaQuery{Keys: []cf.QuotaKey{key}})
	if err != nil {
		return vldb.QuotaState{}, err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.volume == v.ID && q.key == key && q.began <= now {
		q.last = page.Rows[0]
	}
	return v.Quotas.State(&page.Rows[0]), nil
}
