package kerneltest

import (
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// On three nodes, NFSv4.1 and 4.2 reach the stripes through each one's N-blade.
func TestALimitedMountWorksAndIsHeldBack(t *testing.T) {
	everywhere(t, onThree(nfs42), func(t *testing.T, on cell) {
		const mib, rate, operations = 1 << 20, 8, 100
		var s *scene
		if on.nodes == 3 {
			s = on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 3, Volumes: narrow})
			s.awaitSpreadAddresses()
		} else {
			s = on.serving(t, config{})
			s.node.Address = s.host // for its metrics
		}
		s.mount("")
		sum := func(metric, label string) (sum float64) {
			for _, n := range s.nodes() {
				value, err := n.Metric(metric, label)
				s.must(err)
				sum += value
			}
			return sum
		}
		var began time.Time
		limit := func(arguments string) func() {
			return func() { s.sheaf("limit set vol0 " + arguments)(); began = time.Now() }
		}
		// atMost allows for a second of the rate, which covers the burst.
		atMost := func(done, rate float64, what string) {
			if took := time.Since(began); done > rate*(took.Seconds()+1) {
				t.Errorf("%.0f %s in %v under a limit of %.0f a second", done, what, took, rate)
			}
		}
		s.run(`
			head -c 12M /dev/urandom >/tmp/limited
			pause
			cp /tmp/limited file
			forget
			cmp /tmp/limited file
			pause
			pause
			for n in $(seq 250); do chmod $((n % 2))644 file; done
			pause
			rm file /tmp/limited
		`,
			limit("--bytes 8M"),
			func() {
				atMost(24, rate, "MiB")
				if on.nodes == 3 && (on.version == nfs41 || on.version == nfs42) && sum("sheaf_nfs4_data_bytes_total", "direct") == 0 {
					t.Error("no byte went to a data server")
				}
				if charged := sum("sheaf_limit_charged_bytes_total", "vol0") / mib; charged < 24 || charged > 25 || sum("sheaf_limit_delayed_calls_total", "vol0") == 0 {
					t.Errorf("24 MiB were charged as %.2f, and %.0f calls waited", charged, sum("sheaf_limit_delayed_calls_total", "vol0"))
				}
			},
			limit(testbed.Network+" --ops 100"),
			func() {
				atMost(250, operations, "operations")
				listed, err := s.node.Sheaf("limit", "list")
				if s.must(err); !strings.Contains(listed, "each of "+testbed.Network) {
					t.Errorf("the list is:\n%s", listed)
				}
			},
		)
	})
}
