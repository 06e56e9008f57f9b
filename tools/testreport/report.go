package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// event is a line of go test -json.
type event struct {
	Action, Package, Test, Output string
	Elapsed                       float64 // seconds
}

// slow is the seconds from which a test is listed, so that it is plain where the time goes.
const slow = 20

type report struct {
	out io.Writer
	// running holds the output of tests that have not ended, by package and test.
	running map[string]map[string][]string
	skipped map[string][]string // tests by reason
	failed  []string
	slow    []string
	passed  int
}

// summarize prints what plain go test would, then the skips and the totals.
func summarize(events io.Reader, out io.Writer, forbidSkips bool) error {
	r := report{out: out, running: map[string]map[string][]string{}, skipped: map[string][]string{}}
	lines := bufio.NewReader(events)
	for {
		line, err := lines.ReadBytes('\n')
		var e event
		if json.Unmarshal(line, &e) != nil {
			e = event{Output: string(line)}
		}
		if e.Test == "" {
			r.packageEvent(e)
		} else {
			r.testEvent(e)
		}
		if errors.Is(err, io.EOF) {
			return r.finish(forbidSkips)
		} else if err != nil {
			return err
		}
	}
}

func (r *report) packageEvent(e event) {
	if e.Output != "PASS\n" && !strings.HasSuffix(e.Output, "[no test files]\n") {
		r.print(e.Output)
	}
	if e.Action != "fail" {
		return
	}
	// A panic or a timeout leaves tests without an end, and the cause in their output.
	for _, test := range slices.Sorted(maps.Keys(r.running[e.Package])) {
		r.testEvent(event{Action: "fail", Package: e.Package, Test: test})
	}
	if !slices.ContainsFunc(r.failed, func(name string) bool { return strings.HasPrefix(name, e.Package+" ") }) {
		r.failed = append(r.failed, e.Package)
	}
}

func (r *report) testEvent(e event) {
	if r.running[e.Package] == nil {
		r.running[e.Package] = map[string][]string{}
	}
	running, name := r.running[e.Package], e.Package+" "+e.Test
	switch e.Action {
	case "pass":
		if r.passed++; e.Elapsed >= slow {
			r.slow = append(r.slow, fmt.Sprintf("%4.0f s  %s", e.Elapsed, e.Test))
		}
	case "fail":
		r.failed = append(r.failed, name)
		r.print(strings.Join(running[e.Test], ""))
	case "skip":
		reason := skipReason(running[e.Test])
		r.skipped[reason] = append(r.skipped[reason], name)
	default:
		running[e.Test] = append(running[e.Test], e.Output)
		return
	}
	delete(running, e.Test)
}

var logLine = regexp.MustCompile(`^\s+\S+\.go:\d+: (.+)`)

// skipReason returns the last thing that a test logged.
func skipReason(output []string) string {
	for _, line := range slices.Backward(output) {
		if match := logLine.FindStringSubmatch(line); match != nil {
			return match[1]
		}
	}
	return "no reason given"
}

func (r *report) finish(forbidSkips bool) error {
	skips := 0
	for _, reason := range slices.Sorted(maps.Keys(r.skipped)) {
		r.list("Skipped: "+reason, r.skipped[reason])
		skips += len(r.skipped[reason])
	}
	slices.Sort(r.slow)
	r.list("Slow:", r.slow)
	r.list("Failed:", r.failed)
	r.print(fmt.Sprintf("\n%d passed, %d failed, %d skipped\n", r.passed, len(r.failed), skips))
	switch {
	case len(r.failed) > 0:
		return errors.New("tests failed")
	case forbidSkips && skips > 0:
		return errors.New("with CI=true, no test may be skipped")
	case r.passed+skips == 0:
		return errors.New("no test ran")
	}
	return nil
}

func (r *report) list(title string, tests []string) {
	if len(tests) > 0 {
		r.print("\n" + title + "\n    " + strings.Join(tests, "\n    ") + "\n")
	}
}

func (r *report) print(text string) { fmt.Fprint(r.out, text) }
