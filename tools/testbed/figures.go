package testbed

import (
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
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
func (n *Node) CPUTime() (time.Duration, error) {
	const schedulerClock = 2
	var used unix.Timespec
	err := unix.ClockGettime(int32(^n.PID()<<3|schedulerClock), &used) // as clock_getcpuclockid(3) computes it
	return time.Duration(used.Nano()), err
}

// metricsClient uses no proxy, and keeps no connection to a node that may be killed.
var metricsClient = http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}

// Metric returns the sum of a metric's series on a node of a Cluster. It fails if there are none.
func (n *Node) Metric(name string) (float64, error) {
	reply, err := metricsClient.Get("http://" + net.JoinHostPort(n.Address, "9420") + "/metrics")
	if err != nil {
		return 0, err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if err != nil {
		return 0, err
	}
	series := regexp.MustCompile(`(?m)^`+regexp.QuoteMeta(name)+`(?:\{.*\})? (\S+)$`).FindAllSubmatch(text, -1)
	if series == nil {
		return 0, fmt.Errorf("%s has no metric %s", n.Name, name)
	}
	sum := 0.0
	for _, match := range series {
		value, err := strconv.ParseFloat(string(match[1]), 64)
		if err != nil {
			return 0, err
		}
		sum += value
	}
	return sum, nil
}
