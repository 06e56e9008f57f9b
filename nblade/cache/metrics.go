package cache

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

type counts struct {
	hits, misses      [kinds]atomic.Uint64
	recalls, renewals atomic.Uint64
}

var (
	kindNames = [kinds]string{ofAttr: "getattr", ofAccess: "access", ofLookup: "lookup", ofLink: "readlink", ofRead: "read", ofOpen: "open"}

	hitsDesc     = prometheus.NewDesc("sheaf_token_cache_hits_total", "Operations that the N-blade answered under a token.", []string{"operation"}, nil)
	missesDesc   = prometheus.NewDesc("sheaf_token_cache_misses_total", "Operations of those kinds that had to go to a member.", []string{"operation"}, nil)
	sizeDesc     = prometheus.NewDesc("sheaf_token_cache_size_bytes", "The N-blade's share of the node's cache.", nil, nil)
	usedDesc     = prometheus.NewDesc("sheaf_token_cache_used_bytes", "Answers and data in it, with those that are outdated and not overwritten yet.", nil, nil)
	recallsDesc  = prometheus.NewDesc("sheaf_token_cache_recalls_total", "Recalls of single tokens that the N-blade obeyed.", nil, nil)
	renewalsDesc = prometheus.NewDesc("sheaf_token_cache_renewals_total", "Calls that only renewed leases.", nil, nil)
)

// Describe implements prometheus.Collector.
func (c *Cache) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

// Collect implements prometheus.Collector.
func (c *Cache) Collect(out chan<- prometheus.Metric) {
	count := func(desc *prometheus.Desc, n *atomic.Uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n.Load()), labels...)
	}
	for what, name := range kindNames {
		count(hitsDesc, &c.counts.hits[what], name)
		count(missesDesc, &c.counts.misses[what], name)
	}
	count(recallsDesc, &c.counts.recalls)
	count(renewalsDesc, &c.counts.renewals)
	out <- prometheus.MustNewConstMetric(sizeDesc, prometheus.GaugeValue, float64(c.config.Bytes))
	out <- prometheus.MustNewConstMetric(usedDesc, prometheus.GaugeValue, float64(c.facts.used()+c.data.used()))
}

// Hits counts the operations that the cache has answered.
func (c *Cache) Hits() (total uint64) {
	for what := range kinds {
		total += c.counts.hits[what].Load()
	}
	return total
}
