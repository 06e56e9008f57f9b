// Package exporter turns a survey of the cluster into Prometheus metrics.
//
// Every node exports them, so that they outlive any one. A node without a quorum says
// only that: its map may be old, and it sees all others as down. So the nodes that do
// report agree, but for the moment at which each looked, and a query may take any of them.
// Nothing is kept from one survey to the next, so what is gone leaves no series behind.
package exporter

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

var (
	surveySuccess  = describe("survey_success", "1 if this node's survey of the cluster ended in time for the scrape, else 0.")
	surveyDuration = describe("survey_duration_seconds", "How long that survey took, or has taken so far.")

	clusterHealthy = describe("cluster_healthy", "1 if `cluster status` finds no problem, else 0.")
	quorum         = describe("cluster_quorum", "1 if this node reaches a leader of the volume database, else 0.")
	clusterLevel   = describe("cluster_level", "The version level whose features are on.")
	copies         = describe("cluster_copies", "The copies of all members, by state.", "state")
	leaderless     = describe("cluster_leaderless_members", "The members that have no leader.")

	nodeUp       = describe("node_up", "1 if the node answers this one, else 0.", "node")
	nodeLevel    = describe("node_level", "The version level of the node's release.", "node")
	nodeLeads    = describe("node_led_members", "The members that the node leads.", "node")
	nodeRetained = describe("node_retained_bytes", "Disk space in use beyond the live files of the node's copies: mostly what only snapshots hold.", "node")
	nodeVotes    = describe("vldb_voter", "1 if the node votes in the volume database, else 0.", "node")
	nodeIsLeader = describe("vldb_leader", "1 if the node leads the volume database, else 0.", "node")

	volumeHealth = describe("volume_health_status", "0 if the volume is ok, 1 if it is degraded, 2 if it is unavailable.", "volume")
	volumeSize   = describe("volume_size_bytes", "The most that the volume may hold.", "volume")
	volumeUsed   = describe("volume_used_bytes", "What the volume's live files take.", "volume")
	volumeFree   = describe("volume_free_bytes", "What can still be written to the volume, also limited by its aggregates.", "volume")
	volumeFiles  = describe("volume_files", "The files and directories in the volume.", "volume")
	staleCopies  = describe("volume_stale_copies", "The volume's copies on the node that are not current.", "volume", "node")
	copyLag      = describe("volume_copy_lag_entries", "Log entries that the leaders have applied, and the volume's copies on the node have not.", "volume", "node")
)

var healthStatus = map[admin.Health]float64{admin.Whole: 0, admin.Degraded: 1, admin.Unavailable: 2}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("sheaf_"+name, help, labels, nil)
}

type collector struct{ surveys surveys }

// New returns a collector that has spawn run survey, when a scrape needs one.
func New(survey func() *admin.Survey, spawn func(func())) prometheus.Collector {
	return &collector{surveys{take: survey, spawn: spawn}}
}

func (*collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		surveySuccess, surveyDuration, clusterHealthy, quorum, clusterLevel, copies, leaderless,
		nodeUp, nodeLevel, nodeLeads, nodeRetained, nodeVotes, nodeIsLeader,
		volumeHealth, volumeSize, volumeUsed, volumeFree, volumeFiles, staleCopies, copyLag,
	} {
		out <- d
	}
	for _, d := range quotaMetrics {
		out <- d
	}
}

func (c *collector) Collect(to chan<- prometheus.Metric) {
	out := scrape(to)
	survey, took := c.surveys.get()
	out.gauge(surveySuccess, OneIf(survey != nil))
	out.gauge(surveyDuration, took.Seconds())
	if survey == nil {
		return
	}
	status := survey.Status
	out.gauge(clusterHealthy, OneIf(status.Healthy))
	if out.gauge(quorum, OneIf(status.Quorum)); !status.Quorum {
		return
	}
	out.gauge(clusterLevel, float64(status.Level))
	out.gauge(leaderless, float64(status.Leaderless))
	for _, state := range admin.CopyStates {
		out.gauge(copies, float64(status.Copies[state]), string(state))
	}
	out.nodes(survey)
	for i := range survey.Volumes {
		// One that is being made or destroyed has no clients, so it must not look unavailable.
		if v := &survey.Volumes[i]; v.State == vldb.Online {
			out.volume(v)
			out.quotas(v)
		}
	}
}

type scrape chan<- prometheus.Metric

func (out scrape) gauge(d *prometheus.Desc, value float64, labels ...string) {
	out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, labels...)
}

func (out scrape) nodes(survey *admin.Survey) {
	live, unknown := liveBytes(survey)
	for _, n := range survey.Status.Nodes {
		if n.State == vldb.Replaced.String() {
			continue // its name is its heir's
		}
		out.gauge(nodeUp, OneIf(n.Up), n.Name)
		out.gauge(nodeLevel, float64(n.Level), n.Name)
		out.gauge(nodeLeads, float64(n.Leads), n.Name)
		out.gauge(nodeVotes, OneIf(n.Voter), n.Name)
		out.gauge(nodeIsLeader, OneIf(n.Name == survey.Status.Leader), n.Name)
		if n.Disk != "" && !unknown[n.Name] {
			out.gauge(nodeRetained, float64(n.Used-min(n.Used, live[n.Name])), n.Name)
		}
	}
}

// liveBytes adds up the files in each node's copies. That stands in for measuring
// the snapshots, which walks their blocks.
func liveBytes(survey *admin.Survey) (live map[string]uint64, unknown map[string]bool) {
	live, unknown = map[string]uint64{}, map[string]bool{}
	for _, v := range survey.Volumes {
		for _, member := range v.Members {
			for _, c := range member.Copies {
				if member.Used == nil {
					unknown[c.Node] = true
				} else {
					live[c.Node] += *member.Used
				}
			}
		}
	}
	return live, unknown
}

func (out scrape) volume(v *admin.VolumeSurvey) {
	out.gauge(volumeHealth, healthStatus[v.Health], v.Name)
	out.gauge(volumeSize, float64(v.Size), v.Name)
	if v.Usage != nil {
		out.gauge(volumeUsed, float64(v.Usage.Used), v.Name)
		out.gauge(volumeFree, float64(v.Usage.Free), v.Name)
		out.gauge(volumeFiles, float64(v.Usage.Files), v.Name)
	}
	stale, lag := map[string]float64{}, map[string]float64{}
	for _, member := range v.Members {
		for _, c := range member.Copies {
			stale[c.Node] += OneIf(c.State != admin.CopyCurrent)
			if member.Leader != "" && c.State != admin.CopyDown { // or else it is not known
				lag[c.Node] += float64(c.Lag)
			}
		}
	}
	for node, n := range stale {
		out.gauge(staleCopies, n, v.Name, node)
	}
	for node, entries := range lag {
		out.gauge(copyLag, entries, v.Name, node)
	}
}

// OneIf is a condition as the value of a gauge.
func OneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
