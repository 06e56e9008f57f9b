package node

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// maxScrapes bounds the scrapes that are answered at once.
const maxScrapes = 4

// metricsHandler serves what needs no authentication.
func (n *Node) metricsHandler() http.Handler {
	n.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), survey{n})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(n.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if !n.healthy() {
			http.Error(w, "not healthy: run `sheaf cluster status` on the node", http.StatusServiceUnavailable)
			return
		}
		_, _ = w.Write([]byte("ok\n")) // the caller may have left
	})
	return mux
}

// healthy judges this node alone and asks no other, so that one node's death does
// not have a load balancer drop them all.
func (n *Node) healthy() bool {
	r := n.report()
	for _, c := range r.Copies {
		if c.Fault != "" {
			return false
		}
	}
	return r.DatabaseFault == "" && r.DiskFault == "" && n.provided.Load() && n.members.Current()
}

var (
	healthy        = describe("healthy", "1 if this node has a quorum, and its disk and its copies are well, else 0.")
	clusterHealthy = describe("cluster_healthy", "1 if `cluster status` finds no problem, else 0.")
	quorum         = describe("cluster_quorum", "1 if this node reaches a leader of the volume database, else 0.")
	clusterLevel   = describe("cluster_level", "The version level whose features are on.")
	copies         = describe("cluster_copies", "The copies of all members, by state.", "state")
	leaderless     = describe("cluster_leaderless_members", "The members that have no leader.")
	nodeUp         = describe("node_up", "1 if the node answers this one, else 0.", "node")
	nodeLevel      = describe("node_level", "The version level of the node's release.", "node")
	nodeLeads      = describe("node_led_members", "The members that the node leads.", "node")
	nodeVotes      = describe("vldb_voter", "1 if the node votes in the volume database, else 0.", "node")
	nodeIsLeader   = describe("vldb_leader", "1 if the node leads the volume database, else 0.", "node")
	volumeSize     = describe("volume_size_bytes", "The most that the volume may hold.", "volume")
	volumeUsed     = describe("volume_used_bytes", "What the volume holds.", "volume")
	volumeFree     = describe("volume_free_bytes", "What can still be written to the volume, also limited by its aggregates.", "volume")
	volumeFiles    = describe("volume_files", "The files and directories in the volume.", "volume")
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("sheaf_"+name, help, labels, nil)
}

// survey measures at each scrape, so a node or volume that is gone leaves no series behind.
type survey struct{ node *Node }

func (survey) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		healthy, clusterHealthy, quorum, clusterLevel, copies, leaderless, nodeUp, nodeLevel, nodeLeads, nodeVotes, nodeIsLeader,
		volumeSize, volumeUsed, volumeFree, volumeFiles,
	} {
		out <- d
	}
}

func (s survey) Collect(out chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, n uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n), labels...)
	}
	service := s.node.Admin
	status := service.Status(context.Background())
	gauge(healthy, oneIf(s.node.healthy()))
	gauge(clusterHealthy, oneIf(status.Healthy))
	gauge(quorum, oneIf(status.Quorum))
	gauge(clusterLevel, uint64(status.Level))
	gauge(leaderless, uint64(status.Leaderless))
	for _, state := range admin.CopyStates {
		gauge(copies, uint64(status.Copies[state]), string(state))
	}
	for _, n := range status.Nodes {
		if n.State != vldb.Replaced.String() { // its name is its heir's
			gauge(nodeUp, oneIf(n.Up), n.Name)
			gauge(nodeLevel, uint64(n.Level), n.Name)
			gauge(nodeLeads, uint64(n.Leads), n.Name)
			gauge(nodeVotes, oneIf(n.Voter), n.Name)
			gauge(nodeIsLeader, oneIf(n.Name == status.Leader), n.Name)
		}
	}
	for _, v := range service.DB.Map().Volumes {
		gauge(volumeSize, v.Size, v.Name)
		if usage, err := service.VOD.Usage(v.ID, nil); err == nil {
			gauge(volumeUsed, usage.Used, v.Name)
			gauge(volumeFree, usage.Free, v.Name)
			gauge(volumeFiles, usage.Files, v.Name)
		}
	}
}

func oneIf(condition bool) uint64 {
	if condition {
		return 1
	}
	return 0
}
