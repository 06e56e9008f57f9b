package testbed

import (
	"bufio"
	"errors"
	"fmt"
	"io"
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
	// Yielding runs it at the lowest priority, so that it gives way to the server and to other clients.
	Yielding bool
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
	p, err := startProcess(b.loadCommand(load))
	return &RunningLoad{p}, err
}

func (b *Bed) loadCommand(load Load, flags ...string) *exec.Cmd {
	pids := make([]string, len(load.PIDs))
	for i, pid := range load.PIDs {
		pids[i] = strconv.Itoa(pid)
	}
	flags = append(flags, "-s", strconv.Itoa(load.MiB), "-f", strconv.Itoa(load.Files), "-t", fmt.Sprint(load.Seconds),
		"-p", strings.Join(pids, ","), load.Host, "/vol0")
	if load.Yielding {
		return exec.Command("nice", append([]string{"-n", "19", b.program("nfsload")}, flags...)...)
	}
	return exec.Command(b.program("nfsload"), flags...)
}

// ReadyLoad is an nfsload that has made its files, and runs workloads one by one.
type ReadyLoad struct {
	cmd     *exec.Cmd
	orders  io.WriteCloser
	printed *bufio.Reader
}

// PrepareLoad returns a load that the caller has to Close.
func (b *Bed) PrepareLoad(load Load) (*ReadyLoad, error) { return prepare(b.loadCommand(load, "-i")) }

// PrepareDirectory is PrepareLoad for a load with one empty directory. Its workloads
// have a count, as in "create 1000": create, fill, remove, lookup and visit.
func (b *Bed) PrepareDirectory(host string, pids []int) (*ReadyLoad, error) {
	return prepare(b.loadCommand(Load{Host: host, MiB: 1, Files: 1, PIDs: pids}, "-d"))
}

func prepare(cmd *exec.Cmd) (*ReadyLoad, error) {
	orders, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	printed, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	l := &ReadyLoad{cmd, orders, bufio.NewReader(printed)}
	if line, _ := l.printed.ReadString('\n'); line != "ready\n" {
		return nil, errors.Join(fmt.Errorf("nfsload printed %q", line), l.Close())
	}
	return l, nil
}

// Run runs one of the workloads at the top of nfsload.c for the load's Seconds.
func (l *ReadyLoad) Run(workload string) (Measurement, error) {
	if _, err := fmt.Fprintln(l.orders, workload); err != nil {
		return Measurement{}, err
	}
	line, _ := l.printed.ReadString('\n') // if it has died, this is its last word or nothing
	return parseMeasurement(line)
}

// Close ends nfsload.
func (l *ReadyLoad) Close() error { return errors.Join(l.orders.Close(), l.cmd.Wait()) }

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
		m, err := parseMeasurement(line)
		if err != nil {
			return nil, err
		}
		all = append(all, m)
	}
	return all, nil
}

func parseMeasurement(line string) (m Measurement, err error) {
	if _, err := fmt.Sscanf(line, "%s %f %s p99_us %f cpu_us %f", &m.Workload, &m.Rate, &m.Unit, &m.P99, &m.CPU); err != nil {
		return m, fmt.Errorf("nfsload printed %q: %w", line, err)
	}
	return m, nil
}
