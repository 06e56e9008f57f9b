package appliancetest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	metricRow      = regexp.MustCompile("(?m)^\\| `(sheaf_\\w+)(?:\\{(.*?)\\})?` \\| (\\w+) \\|")
	metricSelector = regexp.MustCompile(`\b((?:sheaf_\w+|up)\b(?:\{.*?\})?)`)
	metricName     = regexp.MustCompile(`\b(sheaf_\w+)`)
	legendLabel    = regexp.MustCompile(`\{\{(\w+)\}\}`)
	remedyCommand  = regexp.MustCompile("`sheaf( [^`]+)`")
	commandWords   = regexp.MustCompile(`^( [a-z]+)+`)
	placeholder    = regexp.MustCompile(`\{\{.*?\}\}|[A-Z]{2,}`)
)

func TestAlertRulesAreTestedAndDocumented(t *testing.T) {
	t.Parallel()
	need(t, prometheusNeeds)
	promtool(t, "", "check", "config", "--lint-fatal", "prometheus.yml")
	promtool(t, "", "check", "rules", "--lint-fatal", "alerts.yml")
	promtool(t, "", "test", "rules", "alerts_test.yml")

	var cases struct {
		Tests []struct {
			Moments []struct {
				Alert  string `yaml:"alertname"`
				Firing []any  `yaml:"exp_alerts"`
			} `yaml:"alert_rule_test"`
		}
	}
	must(t, yaml.Unmarshal([]byte(readShipped(t, "monitoring/alerts_test.yml")), &cases))
	fires, rests := map[string]bool{}, map[string]bool{}
	for _, c := range cases.Tests {
		for _, m := range c.Moments {
			fires[m.Alert] = fires[m.Alert] || len(m.Firing) > 0
			rests[m.Alert] = rests[m.Alert] || len(m.Firing) == 0
		}
	}
	var shipped struct {
		Groups []struct {
			Rules []struct {
				Alert, For          string
				Labels, Annotations map[string]string
			}
		}
	}
	must(t, yaml.Unmarshal([]byte(readShipped(t, "monitoring/alerts.yml")), &shipped))
	var rows []string
	for _, group := range shipped.Groups {
		for _, r := range group.Rules {
			if !fires[r.Alert] || !rests[r.Alert] || r.Annotations["summary"] == "" || r.Annotations["remedy"] == "" {
				t.Errorf("%s needs a summary, a remedy, a case in which it fires and one in which it does not", r.Alert)
			}
			rows = append(rows, fmt.Sprintf("| `%s` | %s | %s |", r.Alert, r.Labels["severity"], cmp.Or(r.For, "-")))
		}
	}
	documented := regexp.MustCompile("(?m)^\\| `Sheaf\\w+` \\| \\w+ \\| \\S+ \\|").FindAllString(readShipped(t, "docs/monitoring.md"), -1)
	if rows == nil || !slices.Equal(documented, rows) {
		t.Errorf("the alerts in docs/monitoring.md should begin:\n%s", strings.Join(rows, "\n"))
	}
}

// TestPrometheusWatchesACluster is one story, since Prometheus takes 5 s to find its targets.
func TestPrometheusWatchesACluster(t *testing.T) {
	t.Parallel()
	need(t, prometheusNeeds)
	need(t, testbed.GuestNeeds)
	kerberos := fmt.Sprintf("kerberos: {keytab: %q}\n", nfs4client.NewRealm(t).Keytab)
	c := startClusterWith(t, 3, testbed.ClusterSpec{Floating: 1, Settings: kerberos + "tls: true\nsnmp: {community: lab}"})
	startPrometheus(t, c)
	_, err := c.Nodes[0].Sheaf("schedule", "add", "vol0", "weekly", "--keep", "1")
	must(t, err)
	_, err = c.Nodes[0].Sheaf("quota", "set", "vol0", "--tree", "/", "--hard", "1T")
	must(t, err)
	_, err = c.Nodes[0].Sheaf("limit", "set", "vol0", "--ops", "1000000")
	must(t, err)
	stopLoad := startKernelLoad(t, c)
	checkRemedies(t, c.Nodes[0])
	awaitPromTotal(t, "count(sheaf_ready)", 3)
	holdAChange(t, c)

	queries := dashboardQueries(t)
	for _, q := range queries {
		must(t, testbed.Eventually(q.answered))
	}
	awaitPromTotal(t, `count(count by (protocol) (sheaf_nfs_request_duration_seconds_count{volume="vol0", operation="WRITE"}))`, 3)
	stopLoad()
	checkCountedOnce(t, queries)
	checkRulesHaveData(t)
	checkExposition(t, c)
	checkAlertsOfAFailingNode(t, c)
}

// startKernelLoad has Linux work through every node, each in another version of NFS.
func startKernelLoad(t *testing.T, c *testbed.Cluster) (stop func()) {
	const guestNumber = 20
	guest, err := bed.Boot(guestNumber)
	must(t, err)
	t.Cleanup(guest.PowerOff)
	script, err := guest.Start(fmt.Sprintf(`
		mkdir /mnt/3 /mnt/40 /mnt/42
		mount -t nfs -o vers=3,nolock %s:/vol0 /mnt/3
		mount -t nfs -o vers=4.0 %s:/vol0 /mnt/40
		mount -t nfs -o vers=4.2 %s:/vol0 /mnt/42
		until [ -e /mnt/stop ]; do
			for v in 3 40 42; do
				dd if=/dev/zero of=/mnt/$v/file$v bs=64k count=1 oflag=direct status=none
				dd if=/mnt/$v/file$v of=/dev/null bs=64k iflag=direct status=none
				[ ! -e /mnt/$v/absent$RANDOM ]
			done
			sleep 0.3
		done &
		pause
		touch /mnt/stop
		wait $!
		umount /mnt/3 /mnt/40 /mnt/42
	`, c.Nodes[0].Address, c.Nodes[1].Address, c.Nodes[2].Address))
	must(t, err)
	next := func() {
		if _, err := script.Next(); err != nil {
			t.Fatalf("%v\n%s", err, script.Output())
		}
	}
	next()
	return func() {
		must(t, script.Resume())
		next()
	}
}

// keepWriting writes some bytes over and over, for as long as a function runs.
func keepWriting(t *testing.T, n *testbed.Node, name string, size int, during func()) {
	client, err := testbed.Mount("vol0", n.Address)
	must(t, err)
	defer client.Close()
	file, err := client.Create(name)
	must(t, err)
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for data := slices.Repeat([]byte{1}, size); ; {
			select {
			case <-stop:
				return
			default:
			}
			if _, err := client.Write(file, 0, data); err != nil {
				t.Error(err)
				return
			}
		}
	}()
	defer func() { close(stop); <-stopped }()
	during()
}

// holdAChange takes snapshots until a write has waited for one.
func holdAChange(t *testing.T, c *testbed.Cluster) {
	taken := 0
	keepWriting(t, c.Nodes[0], "held", 100, func() {
		must(t, testbed.Eventually(func() error {
			taken++
			must(t, c.Nodes[0].Snapshot(fmt.Sprint("s", taken), "vol0"))
			held, err := c.Histogram("sheaf_snapshot_held_seconds")
			if err == nil && held[math.Inf(1)] == 0 {
				err = errors.New("no change has waited for a snapshot")
			}
			return err
		}))
	})
}

type dashboardQuery struct{ panel, expr, legend string }

func dashboardQueries(t *testing.T) (queries []dashboardQuery) {
	var dashboard struct {
		Templating struct {
			List []struct{ Name, Type, Query string }
		}
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	must(t, json.Unmarshal([]byte(readShipped(t, "monitoring/dashboard.json")), &dashboard))
	for _, v := range dashboard.Templating.List {
		if v.Type == "query" { // Grafana's label_values(SERIES, LABEL)
			comma := strings.LastIndex(v.Query, ", ")
			series, label := strings.TrimPrefix(v.Query[:comma], "label_values("), strings.TrimSuffix(v.Query[comma+2:], ")")
			queries = append(queries, dashboardQuery{"$" + v.Name, fmt.Sprintf("group by (%s) (%s)", label, series), "{{" + label + "}}"})
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, dashboardQuery{panel.Title, target.Expr, target.LegendFormat})
			if _, err := promQuery(strings.ReplaceAll(queries[len(queries)-1].with(".*"), `"lab"`, `"another"`)); err == nil {
				t.Errorf("%s shows this cluster when another is chosen", panel.Title)
			}
		}
	}
	if len(queries) <= len(dashboard.Templating.List) {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

// with fills in the variables, as Grafana does.
func (q dashboardQuery) with(volume string) string {
	return strings.NewReplacer("$cluster", "lab", "$node", ".*", "$volume", volume, "$__rate_interval", "10m").Replace(q.expr)
}

// answered wants data for all volumes and for one, and a legend that tells the series apart.
func (q dashboardQuery) answered() error {
	for _, volume := range []string{".*", "vol0"} {
		samples, err := promQuery(q.with(volume))
		if err != nil {
			return fmt.Errorf("%s: %w", q.panel, err)
		}
		seen := map[string]bool{}
		for _, s := range samples {
			var legend []string
			for _, label := range captures(legendLabel, q.legend) {
				legend = append(legend, s.labels[label])
			}
			if seen[fmt.Sprint(legend)] || slices.Contains(legend, "") {
				return fmt.Errorf("%s: the legend %q does not name %v", q.panel, q.legend, s.labels)
			}
			seen[fmt.Sprint(legend)] = true
		}
	}
	return nil
}

// checkCountedOnce wants a figure that every node reports to be the same from three nodes as from one.
func checkCountedOnce(t *testing.T, queries []dashboardQuery) {
	_, section, _ := strings.Cut(readShipped(t, "docs/monitoring.md"), "\n## Metrics of the cluster\n")
	section, _, _ = strings.Cut(section, "\n## ")
	shared, checked := captures(metricRow, section), 0
	for _, q := range queries {
		if !slices.ContainsFunc(captures(metricName, q.expr), func(name string) bool { return slices.Contains(shared, name) }) {
			continue
		}
		checked++
		must(t, testbed.Eventually(func() error {
			all, allErr := promTotal(q.with(".*"))
			one, oneErr := promTotal(strings.ReplaceAll(q.with(".*"), `cluster="lab"`, `cluster="lab", instance="n2"`))
			if all > 1.5*one { // they were scraped at different moments
				return fmt.Errorf("%s is %v from all nodes, and %v from one", q.panel, all, one)
			}
			return cmp.Or(allErr, oneErr)
		}))
	}
	if checked == 0 {
		t.Error("no query uses a metric of the cluster")
	}
}

// checkRulesHaveData finds a rule that could never fire, because it misspells a metric or a label.
func checkRulesHaveData(t *testing.T) {
	rules, err := promRules()
	must(t, err)
	for _, r := range rules {
		selectors := captures(metricSelector, r.Query)
		if r.Health != "ok" || selectors == nil {
			t.Errorf("%s is %s, and selects %v: %s", r.Name, r.Health, selectors, r.LastError)
		}
		for _, selector := range selectors {
			awaitPromTotal(t, "group("+selector+")", 1)
		}
	}
}

// checkRemedies wants each command that an alert or a panel recommends to exist, with its flags.
func checkRemedies(t *testing.T, n *testbed.Node) {
	commands := captures(remedyCommand, readShipped(t, "monitoring/alerts.yml")+readShipped(t, "monitoring/dashboard.json"))
	for _, command := range slices.Compact(slices.Sorted(slices.Values(commands))) {
		args := strings.Fields(placeholder.ReplaceAllString(command, "vol0"))
		help, err := n.Sheaf(append(args, "--help")...)
		if err == nil && args[0] == "top" { // only the node checks its order
			_, err = n.Sheaf(append(args, "--count=1", "--interval=100ms")...)
		}
		if err != nil || !strings.Contains(help, "  sheaf"+commandWords.FindString(command)) {
			t.Errorf("there is no `sheaf%s`: %v\n%s", command, err, help)
		}
	}
}

// checkExposition lints each node's metrics, and compares them with the manual.
func checkExposition(t *testing.T, c *testbed.Cluster) {
	exported, documented := map[string]string{}, map[string]string{}
	for _, n := range c.Nodes {
		e := scrapeNode(t, n)
		promtool(t, string(e), "check", "metrics")
		maps.Copy(exported, e.shapes())
	}
	for _, row := range metricRow.FindAllStringSubmatch(readShipped(t, "docs/monitoring.md"), -1) {
		documented[row[1]] = metricShape(row[3], strings.Fields(strings.ReplaceAll(row[2], ",", " ")))
		if exported[row[1]] == "" {
			t.Errorf("docs/monitoring.md has %s, which no node exports", row[1])
		}
	}
	for name, shape := range exported {
		if !strings.HasPrefix(name, "go_") && !strings.HasPrefix(name, "process_") && documented[name] != shape {
			t.Errorf("%s is a %s, and in docs/monitoring.md %s", name, shape, cmp.Or(documented[name], "missing"))
		}
	}
}

// awaitCritical waits until the critical alerts have exactly these summaries.
func awaitCritical(t *testing.T, want ...string) {
	t.Helper()
	must(t, testbed.Eventually(func() error {
		rules, err := promRules()
		var got []string
		for _, r := range rules {
			for _, alert := range r.Alerts {
				if alert.Labels["severity"] == "critical" {
					got = append(got, alert.Annotations["summary"])
				}
			}
		}
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("the critical alerts are %q, want %q", got, want)
		}
		return err
	}))
}

func checkAlertsOfAFailingNode(t *testing.T, c *testbed.Cluster) {
	awaitCritical(t)
	first, failing := c.Nodes[0], c.Nodes[2]

	// The kernel refuses the node's writes beyond the start of a file, which leaves its small files alone.
	const limit = 4 << 20
	must(t, unix.Prlimit(failing.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	keepWriting(t, first, "lagging", 1<<20, func() {
		must(t, testbed.Eventually(func() error { return scrapeNode(t, failing).within("disk_out_of_service", 1, 1) }))
	})
	must(t, first.Snapshot("without-n3", "vol0"))
	awaitCritical(t, "The disk of node n3 in cluster lab failed a write, and is out of service.")
	awaitPromTotal(t, `ALERTS{alertname="SheafCopyLagging", volume="vol0", node="n3"}`, 1)
	awaitPromTotal(t, `ALERTS{alertname="SheafVolumeDegraded", volume="vol0"}`, 1)
	for n, want := range map[*testbed.Node]int{first: http.StatusOK, failing: http.StatusServiceUnavailable} {
		for _, path := range []string{"/healthz", "/readyz"} {
			if got, body := getOpenRoute(t, n, path); got != want {
				t.Errorf("%s of %s is %d, want %d: %s", path, n.Name, got, want, body)
			}
		}
	}

	must(t, failing.Kill())
	awaitCritical(t, "Node n3 of cluster lab is down or cut off.")
	must(t, c.Start())
	awaitCritical(t)
	awaitPromTotal(t, `sheaf_volume_copy_lag_entries{instance="n1", node="n3"}`, 0)
}
