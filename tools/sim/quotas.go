package sim

import (
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// QuotaUsage returns the usage of some keys in the client's volume.
func (cl *Client) QuotaUsage(query cf.QuotaQuery) (cf.QuotaPage, error) {
	return send(cl, func(l *Life, v *vldb.Volume, _ *cf.Call, res *cf.QuotaPage) (err error) {
		*res, err = l.Router.QuotaUsage(v, query)
		return err
	})
}

// AwaitCount returns once all members of the client's volume have counted their files.
func (c *Cluster) AwaitCount(cl *Client) {
	c.Await(time.Minute, func() string {
		if page, err := cl.QuotaUsage(cf.QuotaQuery{Limit: 1}); err != nil || !page.Counted {
			return fmt.Sprintf("the files have not been counted (%v)", err)
		}
		return ""
	})
}

// switchQuotas turns quotas on and off in the first volume, and leaves them on. They refuse nothing that a
// storm does. Users are far below their limit, and groups are over a soft one, so both ways to credit are taken.
func (c *Cluster) switchQuotas(end time.Duration) {
	volume, roomy := c.Volume().ID, cf.QuotaLimits{HardBytes: 1 << 30, HardFiles: 1 << 20}
	user, group := cf.QuotaKey{Kind: cf.UserQuota}, cf.QuotaKey{Kind: cf.GroupQuota}
	for {
		c.Outside.Sleep(c.Between(0, 3*time.Second))
		c.Tell("quotas on")
		c.Must(c.Commit(&vldb.SetDefaultQuota{Volume: volume, Kind: cf.UserQuota, Limits: roomy}))
		c.Must(c.Commit(&vldb.SetQuota{Volume: volume, Key: user, Limits: roomy}))
		c.Must(c.Commit(&vldb.SetQuota{Volume: volume, Key: group, Limits: cf.QuotaLimits{SoftBytes: 64 << 10, SoftFiles: 4}}))
		if c.Outside.Sleep(c.Between(0, stormTime)); c.Now() >= end {
			return
		}
		c.dropQuotas()
	}
}

// dropQuotas removes all rules of the first volume, whose ledgers then go too.
func (c *Cluster) dropQuotas() {
	if v := c.Volume(); v.Quotas.Any() {
		c.Tell("quotas off")
		c.Must(c.Commit(&vldb.SetDefaultQuota{Volume: v.ID, Kind: cf.UserQuota}))
		for _, rule := range v.Quotas.Rules {
			_ = c.Commit(&vldb.RemoveQuota{Volume: v.ID, Key: rule.Key}) // a repetition is refused
		}
	}
}
