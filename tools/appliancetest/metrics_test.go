package appliancetest

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// scrapeClient uses no proxy, and keeps no connection to a node that may be killed.
var scrapeClient = http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}

// getOpenRoute fetches from a node's metrics port.
func getOpenRoute(t *testing.T, n *testbed.Node, path string) (status int, body string) {
	t.Helper()
	reply, err := scrapeClient.Get("http://" + net.JoinHostPort(n.Address, "9420") + path)
	must(t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, string(text)
}

// exposition is the answer to a scrape.
type exposition string

func scrapeNode(t *testing.T, n *testbed.Node) exposition {
	t.Helper()
	status, text := getOpenRoute(t, n, "/metrics")
	if status != http.StatusOK {
		t.Fatalf("%s answers a scrape with %d: %s", n.Name, status, text)
	}
	return exposition(text)
}

// value returns one series, named as it is printed but without the prefix. One that is absent is zero.
func (e exposition) value(series string) float64 {
	_, rest, _ := strings.Cut(string(e), "\nsheaf_"+series+" ")
	number, _, _ := strings.Cut(rest, "\n")
	value, _ := strconv.ParseFloat(number, 64)
	return value
}

func (e exposition) within(series string, least, most float64) error {
	if got := e.value(series); got < least || got > most {
		return fmt.Errorf("%s is %v, want %v to %v", series, got, least, most)
	}
	return nil
}

var (
	typeLine  = regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)\n(.*)`)
	labelName = regexp.MustCompile(`(\w+)="`)
)

// shapes returns the type and the label names of each metric.
func (e exposition) shapes() map[string]string {
	shapes := map[string]string{}
	for _, family := range typeLine.FindAllStringSubmatch(string(e), -1) {
		shapes[family[1]] = metricShape(family[2], slices.DeleteFunc(captures(labelName, family[3]), func(l string) bool { return l == "le" }))
	}
	return shapes
}

func metricShape(kind string, labels []string) string {
	return fmt.Sprint(kind, " ", slices.Sorted(slices.Values(labels)))
}

// captures returns the first group of each match.
func captures(pattern *regexp.Regexp, text string) (found []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestMetricsFollowWhatClientsAndAdministratorsDo(t *testing.T) {
	t.Parallel()
	const (
		mib, chunks = 1 << 20, 4
		size        = chunks * mib
		many        = 1e12
		hostile     = "x\"} 1\nsheaf_forged 1\x1b[2J"
	)
	c := startCluster(t, 1, "")
	n := c.Nodes[0]
	await := func(check func(exposition) error) {
		t.Helper()
		must(t, testbed.Eventually(func() error { return check(scrapeNode(t, n)) }))
	}
	client, err := testbed.Mount("vol0", n.Address)
	must(t, err)
	defer client.Close()

	before := scrapeNode(t, n)
	file, err := client.Create(hostile)
	must(t, err)
	began := time.Now()
	for i := range uint64(chunks) {
		_, err := client.Write(file, i*mib, bytes.Repeat([]byte{1, byte(i)}, mib/2))
		must(t, err)
	}
	took := time.Since(began).Seconds()
	must(t, n.Snapshot("first", "vol0"))
	await(func(e exposition) error {
		const writes = `{operation="WRITE",protocol="nfs3",volume="vol0"}`
		grew := func(series string, by float64) error { return e.within(series, before.value(series)+by, many) }
		return cmp.Or(
			e.within("nfs_request_duration_seconds_count"+writes, chunks, chunks),
			e.within("nfs_request_duration_seconds_sum"+writes, 1e-6, took),
			e.within(`nfs_bytes_total{direction="write",volume="vol0"}`, size, size),
			e.within(`volume_used_bytes{volume="vol0"}`, size, size+mib),
			e.within(`volume_free_bytes{volume="vol0"}`, 1, 1<<30-size),
			e.within(`volume_files{volume="vol0"}`, 2, 2),
			e.within(`volume_snapshots{volume="vol0"}`, 1, 1),
			e.within(`volume_newest_snapshot_timestamp_seconds{volume="vol0"}`, float64(began.Unix()), float64(time.Now().Unix()+1)),
			e.within(`jobs_ended_total{kind="snapshot-create",outcome="done"}`, 1, 1),
			e.within(`node_retained_bytes{node="n1"}`, 0, mib),
			grew("aggregate_used_bytes", size), grew("disk_written_bytes_total", size), grew("log_flush_seconds_count", chunks),
			grew("consistency_point_seconds_count", 1), grew("snapshot_marker_seconds_count", 1),
		)
	})

	// After a restart the cache is cold, so the first reading misses and the second does not.
	must(t, n.Stop())
	must(t, c.Start())
	readAll := func() exposition {
		for i := range uint64(chunks) {
			_, err := client.Read(file, i*mib, mib)
			must(t, err)
		}
		return scrapeNode(t, n)
	}
	const blocks = size / 4096
	cold, warm := readAll(), readAll()
	must(t, cmp.Or(
		cold.within("cache_misses_total", blocks, 2*blocks),
		cold.within("cache_used_bytes", size, cold.value("cache_size_bytes")),
		warm.within("cache_misses_total", blocks, cold.value("cache_misses_total")+blocks/10),
		warm.within("cache_hits_total", cold.value("cache_hits_total")+blocks, many),
		warm.within(`nfs_bytes_total{direction="read",volume="vol0"}`, 2*size, 2*size),
	))

	must(t, client.Remove(hostile))
	if _, err := client.Read(file, 0, mib); err == nil {
		t.Fatal("a removed file was read")
	}
	await(func(e exposition) error {
		return cmp.Or(
			e.within(`nfs_errors_total{operation="READ",protocol="nfs3",volume="vol0"}`, 1, 1),
			e.within(`volume_used_bytes{volume="vol0"}`, 1, mib),
			e.within(`node_retained_bytes{node="n1"}`, size, size+mib),
		)
	})

	if _, err := testbed.Mount(hostile, n.Address); err == nil {
		t.Error("a volume that does not exist was mounted")
	}
	if _, err := n.Sheaf("volume", "rename", "vol0", hostile); err == nil {
		t.Error("a volume took a name that a label would have to escape")
	}
	lacks := func(name string) func(exposition) error {
		return func(e exposition) error {
			if line := regexp.MustCompile(`.*` + name + `.*`).FindString(string(e)); line != "" {
				return fmt.Errorf("a scrape has %q", line)
			}
			return e.within("survey_success", 1, 1)
		}
	}
	await(lacks("forged"))

	_, err = n.Sheaf("volume", "rename", "vol0", "renamed")
	must(t, err)
	await(lacks("vol0"))
	must(t, scrapeNode(t, n).within(`nfs_bytes_total{direction="read",volume="renamed"}`, 2*size, 2*size))
	_, err = n.Sheaf("volume", "delete", "renamed", "--yes")
	must(t, err)
	await(lacks("renamed"))
}
