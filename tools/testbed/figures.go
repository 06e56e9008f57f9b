package testbed

import (
	"fmt"
	"io"
	"io/fs"
	"math"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

var peakRSS = regexp.MustCompile(`VmHWM:\s+(\d+) kB`)

// PeakRSS returns the most bytes that the running server has had in memory.
func (n *Node) PeakRSS() (int64, error) {
	path := fmt.Sprintf("/proc/%d/status", n.PID())
	status, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	match := peakRSS.FindSubmatch(status)
	if match == nil {
		return 0, fmt.Errorf("VmHWM in %s: %w", path, fs.ErrNotExist)
	}
	kib, err := strconv.ParseInt(string(match[1]), 10, 64)
	return kib << 10, err
}

// CPUTime returns how long the running server has used a processor.
func (n *Node) CPUTime() (time.Duration, error) { return CPUTime(n.PID()) }

// CPUTime returns the processor time that any process has used.
func CPUTime(pid int) (time.Duration, error) {
	const schedulerClock = 2
	var used unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &used) // as clock_getcpuclockid(3) computes it
	return time.Duration(used.Nano()), err
}

// metricsClient uses no proxy, and keeps no connection to a node that may be killed.
var metricsClient = http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}

// Metric returns the sum of a metric's series on a node of a Cluster, or of those that have some label values. It fails if there is no such metric.
func (n *Node) Metric(name string, values ...string) (sum float64, err error) {
	err = n.eachSeries(name, func(labels string, value float64) error {
		if !slices.ContainsFunc(values, func(v string) bool { return !strings.Contains(labels, strconv.Quote(v)) }) {
			sum += value
		}
		return nil
	})
	return sum, err
}

// Histogram counts the observations up to each bound.
type Histogram map[float64]float64

var bucketBound = regexp.MustCompile(`\ble="([^"]*)"`)

// Histogram returns the sum of a metric over all nodes.
func (c *Cluster) Histogram(name string) (Histogram, error) {
	h := Histogram{}
	for _, n := range c.Nodes {
		err := n.eachSeries(name+"_bucket", func(labels string, count float64) error {
			match := bucketBound.FindStringSubmatch(labels)
			if match == nil {
				return fmt.Errorf("%s%s has no bound", name, labels)
			}
			bound, err := strconv.ParseFloat(match[1], 64)
			h[bound] += count
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return h, nil
}

// Quantile returns the lowest bound that covers a share of the observations.
func (h Histogram) Quantile(share float64) float64 {
	lowest := math.Inf(1)
	for bound, count := range h {
		if count >= share*h[math.Inf(1)] {
			lowest = min(lowest, bound)
		}
	}
	return lowest
}

func (n *Node) scrape() (string, error) {
	reply, err := metricsClient.Get("http://" + net.JoinHostPort(n.Address, "9420") + "/metrics")
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	return string(text), err
}

func (n *Node) eachSeries(name string, use func(labels string, value float64) error) error {
	text, err := n.scrape()
	if err != nil {
		return err
	}
	series := regexp.MustCompile(`(?m)^`+regexp.QuoteMeta(name)+`(\{.*\})? (\S+)$`).FindAllStringSubmatch(text, -1)
	if series == nil {
		return fmt.Errorf("%s has no metric %s", n.Name, name)
	}
	for _, match := range series {
		value, err := strconv.ParseFloat(match[2], 64)
		if err == nil {
			err = use(match[1], value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
