package sshd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/ontap/internal/cli"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/shell"
)

// maxWindow bounds the columns and the lines that a client may claim.
const maxWindow = 1000

var errSignal = errors.New("the client sent a signal")

// session is one shell or one command (RFC 4254, 6).
type session struct {
	*connection
	channel ssh.Channel
	release func()
	window  atomic.Pointer[window] // nil without a terminal
}

type window struct{ Columns, Lines, Width, Height uint32 }

func (s *session) serve(ctx context.Context, requests <-chan *ssh.Request) {
	ctx, end := context.WithCancelCause(ctx)
	var running sync.WaitGroup
	started := false
	for r := range requests {
		var command struct{ Line string }
		granted, starts := false, false
		switch r.Type {
		case "pty-req":
			var pty struct {
				Term                          string
				Columns, Lines, Width, Height uint32
				Modes                         string
			}
			if granted = !started && ssh.Unmarshal(r.Payload, &pty) == nil; granted {
				s.window.Store(&window{Columns: pty.Columns, Lines: pty.Lines})
			}
		case "window-change":
			w := new(window)
			if granted = s.window.Load() != nil && ssh.Unmarshal(r.Payload, w) == nil; granted {
				s.window.Store(w)
			}
		case "signal":
			end(errSignal)
		case "shell", "exec":
			starts = !started && (r.Type == "shell" || ssh.Unmarshal(r.Payload, &command) == nil)
		}
		_ = r.Reply(granted || starts, nil) // if the client has gone, the requests end
		if starts {
			started = true
			running.Go(func() { s.finish(s.run(ctx, command.Line)) })
		}
	}
	end(errHungUp)
	running.Wait()
	s.release()
}

func (s *session) finish(status int) {
	_ = s.channel.CloseWrite()
	_, _ = s.channel.SendRequest("exit-status", false, ssh.Marshal(struct{ Status uint32 }{uint32(status)}))
	_ = s.channel.Close()
}

func (s *session) run(ctx context.Context, line string) (status int) {
	input := s.input(ctx)
	defer input.Close()
	sh := &shell.Shell{Program: cli.Program{
		Stdin: input, Stdout: output{s, s.channel}, Stderr: output{s, s.channel.Stderr()}, Runner: s.connection, Remote: true,
	}}
	p := &sh.Program
	if s.window.Load() != nil {
		p.Stderr, p.Size = p.Stdout, s.size
		sh.Terminal = &shell.Terminal{Keys: input, Screen: p.Stdout, Size: s.size}
	}
	stderr := p.Stderr
	defer func() {
		reason := context.Cause(ctx)
		if fault := recover(); fault != nil { // as net/http does: this process also serves files
			s.Log.Error("a command over SSH panicked", "key", s.name, "panic", fault, "stack", string(debug.Stack()))
			reason = errors.New("of a fault in Sheaf, which the node's log describes: please report it")
		}
		if reason != nil {
			status = 1
			_ = plain.Print(stderr, fmt.Sprintf("sheaf: this session ends because %v\n", reason))
		}
	}()
	if line != "" {
		return sh.RunOne(ctx, line)
	}
	return sh.Run(ctx)
}

func (s *session) size() (columns, lines int) {
	w := s.window.Load()
	return int(min(cmp.Or(w.Columns, 80), maxWindow)), int(min(cmp.Or(w.Lines, 24), maxWindow))
}

// input returns what the client sends. It fails when ctx ends.
func (s *session) input(ctx context.Context) io.ReadCloser {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(w, noted{s})
		if err == nil {
			// The library gives a broken connection the same EOF as the end of the input. Only a client
			// that still answers has sent all, and half a file or half a command must not pass for a whole.
			if _, err = s.channel.SendRequest("keepalive@openssh.com", true, nil); err != nil {
				err = errHungUp
			}
		}
		w.CloseWithError(err)
	}()
	return r
}

type noted struct{ s *session }

func (n noted) Read(into []byte) (int, error) {
	size, err := n.s.channel.Read(into)
	n.s.activity.note(n.s.Now(), 0, 0)
	return size, err
}

// output does what a terminal's driver would, if the session has one.
type output struct {
	s *session
	w io.Writer
}

func (o output) Write(text []byte) (int, error) {
	o.s.activity.note(o.s.Now(), 0, +1)
	defer func() { o.s.activity.note(o.s.Now(), 0, -1) }()
	sent := text
	if o.s.window.Load() != nil {
		sent = bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))
	}
	if _, err := o.w.Write(sent); err != nil {
		return 0, err
	}
	return len(text), nil
}
