package exporter

import (
	"cmp"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// No label names a user or a group, of which there can be millions.
var (
	quotaRules    = describe("quota_rules", "The volume's quota rules, without its defaults.", "volume", "kind")
	quotaExceeded = describe("quota_exceeded", "The users, groups or trees that are over a soft limit, past its grace time, or full.", "volume", "kind", "state")
	treeUsed      = describe("quota_tree_used_bytes", "What the files of a quota tree take, for a volume's 32 oldest trees.", "volume", "tree")
	treeLimit     = describe("quota_tree_limit_bytes", "Its hard limit, or else its soft one. Absent if it has neither.", "volume", "tree")

	quotaMetrics = []*prometheus.Desc{quotaRules, quotaExceeded, treeUsed, treeLimit}
)

func (out scrape) quotas(v *admin.VolumeSurvey) {
	if !v.Quotas.Any() {
		return
	}
	for _, kind := range []cf.QuotaKind{cf.UserQuota, cf.GroupQuota, cf.TreeQuota} {
		if out.gauge(quotaRules, float64(len(v.Quotas.RulesOf(kind))), v.Name, kind.String()); v.QuotaSurvey == nil {
			continue
		}
		var counts [vldb.AtHardLimit + 1]float64
		for _, q := range v.QuotaSurvey.Over {
			counts[q.Standing(v.QuotaSurvey.At)] += OneIf(q.Key.Kind == kind)
		}
		for standing := vldb.OverSoftLimit; standing <= vldb.AtHardLimit; standing++ {
			out.gauge(quotaExceeded, counts[standing], v.Name, kind.String(), standing.String())
		}
	}
	for _, tree := range cmp.Or(v.QuotaSurvey, &admin.QuotaSurvey{}).Trees {
		id := strconv.FormatUint(uint64(tree.Key.ID), 10)
		out.gauge(treeUsed, float64(tree.Bytes.Used), v.Name, id)
		if limit := cmp.Or(tree.Bytes.Hard, tree.Bytes.Soft); limit != 0 {
			out.gauge(treeLimit, float64(limit), v.Name, id)
		}
	}
}
