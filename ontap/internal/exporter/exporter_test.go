package exporter

import (
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// scraper returns a function that scrapes, and names each series by its metric and the values of its labels.
func scraper(t *testing.T, survey func() *admin.Survey) func() map[string]float64 {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(New(survey, running.Go))
	return func() map[string]float64 {
		families, err := registry.Gather()
		if err != nil {
			t.Error(err)
		}
		series := map[string]float64{}
		for _, family := range families {
			for _, m := range family.GetMetric() {
				name := strings.TrimPrefix(family.GetName(), "sheaf_")
				for _, label := range m.GetLabel() {
					name += " " + label.GetValue()
				}
				series[name] = m.GetGauge().GetValue()
			}
		}
		return series
	}
}

// troubled has n3 down, and n2 behind in vol0. The one member of lost has no leader.
func troubled() *admin.Survey {
	member := func(used uint64, state admin.CopyState, lag uint64) admin.MemberView {
		return admin.MemberView{Leader: "n1", Used: &used, Copies: []admin.CopyView{
			{Node: "n1", State: admin.CopyCurrent}, {Node: "n2", State: state, Lag: lag}, {Node: "n3", State: admin.CopyDown},
		}}
	}
	return &admin.Survey{
		Status: &admin.Status{Quorum: true, Leader: "n1", Nodes: []admin.NodeStatus{
			{Name: "n1", Up: true, Disk: "disk", Used: 1000},
			{Name: "n2", Up: true, Disk: "disk", Used: 900},
			{Name: "n2", State: vldb.Replaced.String()},
			{Name: "n3"},
		}},
		Volumes: []admin.VolumeSurvey{{
			Volume: &vldb.Volume{Name: "vol0", State: vldb.Online, Size: 5000}, Health: admin.Degraded, Usage: &admin.UsageView{Used: 300, Free: 4700},
			Members: []admin.MemberView{member(100, admin.CopyBehind, 70), member(200, admin.CopyCurrent, 2)},
		}, {
			Volume: &vldb.Volume{Name: "lost", State: vldb.Online, Size: 7000}, Health: admin.Unavailable,
			Members: []admin.MemberView{{Copies: []admin.CopyView{{Node: "n2", State: admin.CopyBehind}}}},
		}, {
			Volume: &vldb.Volume{Name: "doomed", State: vldb.Deleting}, Health: admin.Unavailable,
		}},
	}
}

func TestWhatIsNotKnownIsLeftOut(t *testing.T) {
	got := scraper(t, troubled)()
	for name, want := range map[string]float64{
		"node_up n2": 1, "node_up n3": 0, "vldb_leader n1": 1, "node_retained_bytes n1": 700,
		"volume_health_status vol0": 1, "volume_health_status lost": 2, "volume_used_bytes vol0": 300, "volume_size_bytes lost": 7000,
		"volume_stale_copies n1 vol0": 0, "volume_stale_copies n2 vol0": 1, "volume_stale_copies n3 vol0": 2,
		"volume_copy_lag_entries n1 vol0": 0, "volume_copy_lag_entries n2 vol0": 72,
	} {
		if value, found := got[name]; !found || value != want {
			t.Errorf("%s is %v (exported: %v), want %v", name, value, found, want)
		}
	}
	for _, name := range []string{
		"volume_used_bytes lost", "volume_copy_lag_entries n3 vol0", "volume_copy_lag_entries n2 lost", "node_retained_bytes n2", "node_retained_bytes n3",
	} {
		if value, found := got[name]; found {
			t.Errorf("%s is %v, though nobody knows it", name, value)
		}
	}
}

func TestAVolumeThatIsBeingDeletedIsNotUnavailable(t *testing.T) {
	for name := range scraper(t, troubled)() {
		if strings.Contains(name, "doomed") {
			t.Errorf("%s is exported", name)
		}
	}
}

func TestANodeWithoutAQuorumSaysOnlyThat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		survey := troubled()
		survey.Status.Quorum = false
		got := scraper(t, func() *admin.Survey { return survey })()
		want := map[string]float64{"survey_success": 1, "survey_duration_seconds": 0, "cluster_healthy": 0, "cluster_quorum": 0}
		if !maps.Equal(got, want) {
			t.Errorf("it exports %v", got)
		}
	})
}

func TestAFloodOfScrapesMakesFewSurveys(t *testing.T) {
	for took, want := range map[time.Duration]int32{time.Millisecond: 55, 200 * time.Millisecond: 15, 2 * time.Second: 5} {
		t.Run(fmt.Sprint(took), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var taken atomic.Int32
				s := surveys{spawn: func(f func()) { go f() }}
				s.take = func() *admin.Survey {
					taken.Add(1)
					time.Sleep(took)
					return troubled()
				}
				var scrapers sync.WaitGroup
				for range 4 {
					scrapers.Go(func() {
						for end := time.Now().Add(time.Minute); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
							if survey, _ := s.get(); survey == nil {
								t.Error("a scrape got no survey")
							}
						}
					})
				}
				scrapers.Wait()
				time.Sleep(time.Hour) // in which nobody asks
				if got := taken.Load(); got > want+5 || got < want {
					t.Errorf("a minute of scrapes made %d surveys, want about %d", got, want)
				}
			})
		})
	}
}

func TestAScrapeDoesNotWaitForASurveyThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var taken atomic.Int32
		thaw := make(chan struct{})
		scrape := scraper(t, func() *admin.Survey {
			taken.Add(1)
			<-thaw
			return troubled()
		})
		began := time.Now()
		for range 3 {
			want := map[string]float64{"survey_success": 0, "survey_duration_seconds": patience.Seconds()}
			if got := scrape(); !maps.Equal(got, want) || time.Since(began) != patience {
				t.Errorf("after %v, a scrape has %v", time.Since(began), got)
			}
		}
		close(thaw)
		synctest.Wait()
		if got := scrape(); got["survey_success"] != 1 || got["node_up n1"] != 1 || taken.Load() != 1 {
			t.Errorf("after %d surveys, a scrape has %v", taken.Load(), got)
		}
	})
}
