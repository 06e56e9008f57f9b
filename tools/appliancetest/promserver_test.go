package appliancetest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var prometheusNeeds = testbed.Needs{"prometheus": "promtool"}

// promAddress is on the private network's own loopback.
const promAddress = "127.0.0.1:9090"

func readShipped(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(bed.Module, path))
	must(t, err)
	return string(text)
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command("promtool", args...)
	cmd.Dir, cmd.Stdin = filepath.Join(bed.Module, "monitoring"), strings.NewReader(input)
	if printed, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s: %v\n%s", cmd, err, printed)
	}
}

// startPrometheus runs the shipped configuration with a cluster's addresses. It scrapes
// each second, and its alerts fire without waiting: alerts_test.yml tests the waits.
func startPrometheus(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	edits := []string{"15s", "1s", "10s", "1s"}
	for i, n := range c.Nodes {
		edits = append(edits, testbed.Address(i+1)+":", n.Address+":")
	}
	dir := t.TempDir()
	for name, text := range map[string]string{
		"prometheus.yml": strings.NewReplacer(edits...).Replace(readShipped(t, "monitoring/prometheus.yml")),
		"alerts.yml":     regexp.MustCompile(`(?m)^ +for: .*\n`).ReplaceAllString(readShipped(t, "monitoring/alerts.yml"), ""),
	} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	var printed bytes.Buffer
	cmd := exec.Command("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data",
		"--web.listen-address="+promAddress, "--scrape.discovery-reload-interval=100ms")
	cmd.Dir, cmd.Stderr = dir, &printed
	must(t, cmd.Start())
	t.Cleanup(func() {
		must(t, cmd.Process.Kill())
		if ended := cmd.Wait(); t.Failed() {
			t.Logf("Prometheus (%v) logged:\n%s", ended, &printed)
		}
	})
}

func askPrometheus[T any](path string) (data T, err error) {
	reply, err := scrapeClient.Get("http://" + promAddress + "/api/v1/" + path)
	if err != nil {
		return data, err
	}
	defer reply.Body.Close()
	var answer struct {
		Status, Error string
		Data          T
	}
	if err := json.NewDecoder(reply.Body).Decode(&answer); err != nil {
		return data, fmt.Errorf("%s: %w", reply.Status, err)
	}
	if answer.Status != "success" {
		return data, fmt.Errorf("%s: %s", reply.Status, answer.Error)
	}
	return answer.Data, nil
}

type promSample struct {
	labels map[string]string
	value  float64
}

// promQuery returns the samples that are numbers, and fails if there are none.
func promQuery(query string) (samples []promSample, err error) {
	vector, err := askPrometheus[struct {
		Result []struct {
			Metric map[string]string
			Value  [2]any
		}
	}]("query?query=" + url.QueryEscape(query))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", query, err)
	}
	for _, r := range vector.Result {
		if value, err := strconv.ParseFloat(fmt.Sprint(r.Value[1]), 64); err == nil && !math.IsNaN(value) && !math.IsInf(value, 0) {
			samples = append(samples, promSample{r.Metric, value})
		}
	}
	if samples == nil {
		return nil, fmt.Errorf("%s has no data", query)
	}
	return samples, nil
}

// promTotal adds up the samples of a query.
func promTotal(query string) (total float64, err error) {
	samples, err := promQuery(query)
	for _, s := range samples {
		total += s.value
	}
	return total, err
}

func awaitPromTotal(t *testing.T, query string, want float64) {
	t.Helper()
	must(t, testbed.Eventually(func() error {
		got, err := promTotal(query)
		if err == nil && got != want {
			err = fmt.Errorf("%s is %v, want %v", query, got, want)
		}
		return err
	}))
}

type promRule struct {
	Name, Query, Health, LastError string
	Alerts                         []struct{ Labels, Annotations map[string]string }
}

func promRules() (rules []promRule, err error) {
	all, err := askPrometheus[struct{ Groups []struct{ Rules []promRule } }]("rules")
	for _, group := range all.Groups {
		rules = append(rules, group.Rules...)
	}
	return rules, err
}
