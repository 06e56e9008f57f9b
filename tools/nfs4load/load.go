// Package nfs4load measures any NFSv4.1 server with the COMPOUNDs that Linux sends for small files.
//
// It shares the processors with the server, so it is one goroutine that allocates nothing for a
// call. It checks every result, and any error or wrong byte ends the run: a rate is never
// made of refusals.
package nfs4load

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// Depth is the number of calls in flight, each on a slot of one session and one connection.
	Depth = 32
	// FileSize is that of the files that are read.
	FileSize = 4 << 10
)

// Config describes a run. It leaves its files behind, in a new directory.
type Config struct {
	Server   string // host and port
	Volume   string // a name in the pseudo root
	Files    int    // that are read; at least Depth are
	Duration time.Duration
	// CPU returns the processor time that the server has used so far.
	CPU func() (time.Duration, error)
}

// Result is the measurement of one workload. An operation is all the calls for one file.
type Result struct {
	Workload string
	Rate     float64 // operations in a second
	P99      time.Duration
	CPU      time.Duration // of the server, for each operation
}

// file is what the server said of a file when it was made.
type file struct {
	handle []byte
	id     uint64
}

type load struct {
	Config
	*session
	dir       []byte
	files     []file
	noise     []byte
	random    *rand.Rand
	latencies []time.Duration
}

// workload is the calls of an operation, and how a slot comes by its nth file.
type workload struct {
	name  string
	steps []step
	pick  func(l *load, slot, n int) int
}

var (
	fill      = workload{"fill", []step{createKept, write, closeFile}, func(_ *load, _, n int) int { return n }}
	workloads = []workload{
		{"open-read-close", []step{open, read, closeFile}, (*load).anyFile},
		{"getattr", []step{getAttr}, (*load).anyFile},
		{"create", []step{create, closeFile}, func(l *load, _, n int) int { return len(l.files) + n }},
	}
)

// anyFile gives each slot files of its own, because one owner's opens of a file are one open.
func (l *load) anyFile(slot, _ int) int { return l.random.IntN(len(l.files)/Depth)*Depth + slot }

// content is different for every file.
func (l *load) content(file int) []byte { return l.noise[8*file:][:FileSize] }

// Run makes the files, and then runs each workload for the Duration.
func Run(config Config) ([]Result, error) {
	s, err := connect(config.Server)
	if err != nil {
		return nil, err
	}
	defer s.conn.Close()
	l := &load{Config: config, session: s, files: make([]file, max(config.Files, Depth)), random: rand.New(rand.NewPCG(1, 1))}
	l.noise = make([]byte, 8*len(l.files)+FileSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(l.noise) // it cannot fail
	if l.dir, err = s.makeDirectory(config.Volume); err != nil {
		return nil, err
	}
	if err := l.drive(fill, len(l.files), math.MaxInt64); err != nil {
		return nil, err
	}
	results := make([]Result, len(workloads))
	for i, w := range workloads {
		if results[i], err = l.measure(w); err != nil {
			return nil, err
		}
	}
	return results, s.destroy()
}

func (l *load) measure(w workload) (Result, error) {
	before, err := l.CPU()
	if err != nil {
		return Result{}, err
	}
	began := time.Now()
	if err := l.drive(w, math.MaxInt, l.Duration); err != nil {
		return Result{}, err
	}
	took, count := time.Since(began), len(l.latencies)
	after, err := l.CPU()
	slices.Sort(l.latencies)
	return Result{w.name, float64(count) / took.Seconds(), l.latencies[count*99/100], (after - before) / time.Duration(count)}, err
}

// drive keeps all slots busy until it has begun count operations or the time is up, and lets those finish.
func (l *load) drive(w workload, count int, limit time.Duration) error {
	origin, begun := time.Now(), 0
	begin := func(s *slot, now time.Duration) {
		s.step, s.file, s.began = 0, w.pick(l, s.number, begun), now
		begun++
		w.steps[0].call(l, s)
	}
	for i := range l.slots {
		begin(&l.slots[i], 0)
	}
	for l.latencies = l.latencies[:0]; len(l.latencies) < begun; {
		s, err := l.receive()
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		if w.steps[s.step].check(l, s); l.reply.finish() != nil {
			return fmt.Errorf("%s, file %d: %w", w.name, s.file, l.reply.err)
		}
		if s.step++; s.step < len(w.steps) {
			w.steps[s.step].call(l, s)
			continue
		}
		now := time.Since(origin)
		if l.latencies = append(l.latencies, now-s.began); begun < count && now < limit {
			begin(s, now)
		}
	}
	return nil
}
