package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"sync"
	"time"
)

// patience bounds every wait for a process. It is there to end a hang, and is
// far longer than a busy machine needs.
const patience = 90 * time.Second

// process is a command in the background whose output can be waited for.
type process struct {
	cmd   *exec.Cmd
	ended chan struct{}
	err   error // valid once ended is closed

	mu      sync.Mutex
	printed []byte
	grew    chan struct{}
}

func startProcess(cmd *exec.Cmd) (*process, error) {
	p := &process{cmd: cmd, ended: make(chan struct{}), grew: make(chan struct{}, 1)}
	cmd.Stdout, cmd.Stderr = p, p
	cmd.WaitDelay = time.Second // a daemon may have inherited the output
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	return p, nil
}

func (p *process) Write(text []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.printed = append(p.printed, text...)
	select {
	case p.grew <- struct{}{}:
	default:
	}
	return len(text), nil
}

func (p *process) output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.printed)
}

// await returns the submatches of a pattern as soon as the process has printed it.
func (p *process) await(pattern *regexp.Regexp) ([]string, error) {
	deadline := time.After(patience)
	for {
		running := p.running()
		if match := pattern.FindStringSubmatch(p.output()); match != nil {
			return match, nil
		}
		if !running {
			return nil, fmt.Errorf("%s ended (%s) without printing %q:\n%s", p.cmd.Path, p.cmd.ProcessState, pattern, p.output())
		}
		select {
		case <-p.grew:
		case <-p.ended:
		case <-deadline:
			return nil, fmt.Errorf("%s did not print %q in %v:\n%s", p.cmd.Path, pattern, patience, p.output())
		}
	}
}

func (p *process) running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// end sends a signal and returns how the process ended.
func (p *process) end(signal os.Signal) error {
	_ = p.cmd.Process.Signal(signal) // if it has ended already, wait says how
	return p.wait()
}

func (p *process) wait() error {
	select {
	case <-p.ended:
		if p.err != nil {
			return fmt.Errorf("%s: %w", p.cmd.Path, p.err)
		}
		return nil
	case <-time.After(patience):
		_ = p.cmd.Process.Kill()
		<-p.ended
		return fmt.Errorf("%s did not end in %v", p.cmd.Path, patience)
	}
}
