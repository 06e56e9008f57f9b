package testbed

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"
)

// Top is a `sheaf top --json` in the background.
type Top struct {
	process *process
	read    int // bytes of its output
}

// TopFrame is what tests read of a frame.
type TopFrame struct {
	Seconds                                    float64
	Total                                      TopRow
	Volumes, Clients, Files, Operations, Nodes []TopRow
	SilentNodes                                []string `json:"silent_nodes"`
}

// TopRow is a row of a TopFrame.
type TopRow struct {
	Name, Volume, Path string
	Ops                float64 `json:"ops_per_second"`
	Read               float64 `json:"read_bytes_per_second"`
	Written            float64 `json:"write_bytes_per_second"`
	Errors             float64 `json:"errors_per_second"`
	Mean               float64 `json:"latency_mean_seconds"`
}

// StartTop returns once the first frame is there, so every later call is counted. The caller has to Stop it.
func (n *Node) StartTop(flags ...string) (*Top, error) {
	p, err := startProcess(n.command(context.Background(), append([]string{"--data", "data", "top", "--json"}, flags...)...))
	if err != nil {
		return nil, err
	}
	if _, err := p.await(regexp.MustCompile(`^\{.*\n`)); err != nil {
		_ = p.end(os.Kill) // the first error is the cause
		return nil, err
	}
	return &Top{process: p}, nil
}

// Await reads frames, each once, until one is as wanted.
func (t *Top) Await(wanted func(*TopFrame) bool) error {
	var last string
	for deadline := time.After(patience); ; {
		running := t.process.running()
		line, _, whole := strings.Cut(t.process.output()[t.read:], "\n")
		if whole {
			var frame TopFrame
			if err := json.Unmarshal([]byte(line), &frame); err != nil {
				return fmt.Errorf("top printed %q: %w", line, err)
			}
			if last, t.read = line, t.read+len(line)+1; wanted(&frame) {
				return nil
			}
			continue
		}
		if !running {
			return fmt.Errorf("top has ended (%s) after the frame %s", t.process.cmd.ProcessState, last)
		}
		select {
		case <-t.process.grew:
		case <-t.process.ended:
		case <-deadline:
			return fmt.Errorf("no frame of top was as wanted in %v; the last was %s", patience, last)
		}
	}
}

// Stop interrupts top. It fails if that had ended by itself, or does not end with status 0.
func (t *Top) Stop() error {
	if !t.process.running() {
		return fmt.Errorf("top had ended (%s): %s", t.process.cmd.ProcessState, t.process.output()[t.read:])
	}
	return t.process.end(os.Interrupt)
}
