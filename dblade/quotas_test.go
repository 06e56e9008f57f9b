package dblade

import (
	"strconv"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

func (r *rig) setQuotas(t testing.TB, quotas vldb.Quotas) {
	v := r.volumes.Volume(member1.Volume())
	v.Quotas = quotas
	for page := new(cf.QuotaPage); quotas.Any() && !page.Counted; time.Sleep(time.Millisecond) {
		r.replica(member1).running.Load().keeper.Bank().Tend(v)
		must(t, r.QuotaUsage(&cf.Call{Member: member1}, &cf.QuotaQuery{Limit: 1}, page))
	}
}

// A leader keeps credit for 16,384 meters. Those of the first users are gone when they come again.
func TestLimitsHoldForMoreUsersThanHaveCredit(t *testing.T) {
	t.Parallel()
	const users = 9000
	r := newRoomyRig(t, 256*mib)
	r.setQuotas(t, vldb.Quotas{Users: cf.QuotaLimits{HardFiles: 1, HardBytes: mib}})
	for uid := uint32(1); uid <= users; uid++ {
		r.as(t, uid, uid).fill(strconv.Itoa(int(uid)), []byte("x"))
	}
	for _, uid := range []uint32{1, 2, users} {
		wantErr(t, "a second file", r.as(t, uid, uid).try(creation(cf.Root, "second", cf.Regular, 0o644)), cf.ErrQuota)
	}
	must(t, r.check())
}

// BenchmarkSmallFile creates, writes and removes a file on a disk in memory, so all its time is the D-blade's own.
func BenchmarkSmallFile(b *testing.B) {
	roomy := cf.QuotaLimits{HardBytes: 1 << 39, HardFiles: 1 << 29}
	for _, c := range []struct {
		name   string
		quotas vldb.Quotas
	}{{"no-quotas", vldb.Quotas{}}, {"limited", vldb.Quotas{Users: roomy, Groups: roomy}}} {
		b.Run(c.name, func(b *testing.B) {
			r := newRoomyRig(b, 1<<30)
			r.setQuotas(b, c.quotas)
			u, data := r.as(b, 1, 1), noise(1, 4*kib)
			u.fill("other", nil)
			b.ReportAllocs()
			for b.Loop() {
				u.fill("f", data)
				u.do(removal(cf.Root, "f"))
			}
		})
	}
}
