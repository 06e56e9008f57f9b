package route

import (
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// For its clients, a node asks a volume's members for their usage this often in a period, however many they are.
const (
	usageQuestions = 256
	usagePeriod    = time.Second
)

// usages is indexed by volume. A collision only costs questions.
type usages [64]struct {
	mu        sync.Mutex
	volume    cf.VolumeID
	began     sched.Instant
	questions int
	last      cf.Usage
}

// RecentUsage is Usage for clients. Past the period's questions, it repeats its last answer.
func (r *Router) RecentUsage(v *vldb.Volume) (cf.Usage, error) {
	if len(v.Members) == 1 {
		return r.Usage(v, nil)
	}
	u, now := &r.usages[int(v.ID)%len(r.usages)], r.sched.Now()
	u.mu.Lock()
	if u.volume != v.ID || now-u.began >= usagePeriod {
		u.volume, u.began, u.questions, u.last = v.ID, now, 0, cf.Usage{}
	}
	if last := u.last; u.questions >= usageQuestions && last.Size == v.Size {
		u.mu.Unlock()
		return last, nil
	}
	u.questions += len(v.Members)
	u.mu.Unlock()

	usage, err := r.Usage(v, nil)
	u.mu.Lock()
	defer u.mu.Unlock()
	if err == nil && u.volume == v.ID && u.began <= now {
		u.last = usage
	}
	return usage, err
}
