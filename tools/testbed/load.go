package testbed

import (
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// Load is one run of nfsload against /vol0 on the standard ports.
type Load struct {
	Host    string
	MiB     int     // size of the large file
	Files   int     // number of small files
	Seconds float64 // length of each workload that is not a fixed count
	PIDs    []int   // whose CPU time is charged to the operations
}

// Measurement is the result of one workload.
type Measurement struct {
	Workload string
	Unit     string
	Rate     float64
	P99      float64 // microseconds
	CPU      float64 // server microseconds per operation
}

// RunningLoad is an nfsload in the background.
type RunningLoad struct{ process *process }

// StartLoad starts nfsload.
func (b *Bed) StartLoad(load Load) (*RunningLoad, error) {
	pids := make([]string, len(load.PIDs))
	for i, pid := range load.PIDs {
		pids[i] = strconv.Itoa(pid)
	}
	p, err := startProcess(exec.Command(b.program("nfsload"),
		"-s", strconv.Itoa(load.MiB), "-f", strconv.Itoa(load.Files), "-t", fmt.Sprint(load.Seconds),
		"-p", strings.Join(pids, ","), load.Host, "/vol0"))
	return &RunningLoad{p}, err
}

// RunLoad runs nfsload to its end.
func (b *Bed) RunLoad(load Load) ([]Measurement, error) {
	running, err := b.StartLoad(load)
	if err != nil {
		return nil, err
	}
	p := running.process
	<-p.ended // nfsload gives up by itself on a server that hangs
	if p.err != nil {
		return nil, fmt.Errorf("nfsload: %w\n%s", p.err, p.output())
	}
	return parseMeasurements(p.output())
}

// AwaitEndOf returns when a workload has ended, which is when the next begins.
func (r *RunningLoad) AwaitEndOf(workload string) error {
	_, err := r.process.await(regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(workload) + ` `))
	return err
}

// Abandon ends nfsload wherever it is.
func (r *RunningLoad) Abandon() { _ = r.process.end(syscall.SIGKILL) }

func parseMeasurements(printed string) ([]Measurement, error) {
	var all []Measurement
	for line := range strings.Lines(printed) {
		var m Measurement
		if _, err := fmt.Sscanf(line, "%s %f %s p99_us %f cpu_us %f", &m.Workload, &m.Rate, &m.Unit, &m.P99, &m.CPU); err != nil {
			return nil, fmt.Errorf("nfsload printed %q: %w", line, err)
		}
		all = append(all, m)
	}
	return all, nil
}
