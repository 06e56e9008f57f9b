package shell

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// maxTypeahead bounds the bytes that wait for a command to end. Beyond it the terminal has to wait.
const maxTypeahead = 64 << 10

var errInterrupted = errors.New("interrupted")

// console shares the keyboard between the prompt and the command that runs. One goroutine
// reads all keys in order, so a Ctrl-C ends the command that was entered before it.
type console struct {
	*Terminal
	ctx      context.Context
	chunks   chan []byte // closed at the end of input
	pending  []byte
	afterCR  bool
	errands  chan func()        // which a command wants done at the keyboard
	cancel   context.CancelFunc // of that command
	clipping []rune             // what was cut last
}

func newConsole(ctx context.Context, t *Terminal) *console {
	c := &console{Terminal: t, ctx: ctx, chunks: make(chan []byte), errands: make(chan func())}
	go func() {
		defer close(c.chunks)
		for buffer := make([]byte, 4<<10); ; {
			n, err := t.Keys.Read(buffer)
			select {
			case c.chunks <- bytes.Clone(buffer[:n]):
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return c
}

// print ignores a failure: a terminal that is gone also ends the input.
func (c *console) print(text string) { _, _ = io.WriteString(c.Screen, text) }

// key waits for the next key. A terminal's Enter is CR, and a pasted line may end in LF or in both.
func (c *console) key() (key, error) {
	for c.ctx.Err() == nil {
		if k, size := decodeKey(c.pending); size > 0 {
			secondHalf := k == '\n' && c.afterCR
			if c.pending, c.afterCR = c.pending[size:], k == '\r'; !secondHalf {
				return k, nil
			}
			continue
		}
		select {
		case chunk, more := <-c.chunks:
			if c.pending = append(c.pending, chunk...); !more && c.ctx.Err() == nil {
				return 0, io.EOF
			}
		case <-c.ctx.Done():
		}
	}
	return 0, c.ctx.Err()
}

// supervise watches the keyboard until work returns. Ctrl-C interrupts it, and so does q if it quits.
func (c *console) supervise(ctx context.Context, quits bool, work func(context.Context)) (interrupted bool) {
	ctx, c.cancel = context.WithCancel(ctx)
	defer c.cancel()
	ended := make(chan any, 1)
	go func() {
		defer func() {
			if fault := recover(); fault != nil { // for the caller, who may have more than this session to lose
				ended <- fmt.Sprintf("%v\n%s", fault, debug.Stack())
			}
			close(ended)
		}()
		work(ctx)
	}()
	for chunks := c.chunks; ; {
		if i := bytes.LastIndexByte(c.pending, byte(ctrlC)); i >= 0 {
			c.pending = c.pending[i+1:] // as a terminal's driver drops what was typed ahead
			c.cancel()
		}
		listening := chunks
		if len(c.pending) >= maxTypeahead {
			listening = nil
		}
		select {
		case chunk, more := <-listening:
			if quits && string(chunk) == "q" {
				chunk[0] = byte(ctrlC)
			}
			if c.pending = append(c.pending, chunk...); !more {
				chunks = nil
			}
		case errand := <-c.errands:
			if ctx.Err() != nil { // its question must not wait for a second Ctrl-C
				c.pending = append([]byte{byte(ctrlC)}, c.pending...)
			}
			errand()
		case fault := <-ended:
			if fault != nil {
				panic(fault)
			}
			return ctx.Err() != nil
		}
	}
}

// readLine is for a command that is supervised.
func (c *console) readLine(prompt string) (line string, err error) {
	done := make(chan struct{})
	c.errands <- func() {
		defer close(done)
		e := editor{console: c, prompt: prompt}
		if line, err = e.read(); errors.Is(err, errInterrupted) {
			c.cancel()
		}
	}
	<-done
	return line, err
}

// ask is cli.Program's Ask.
func (c *console) ask(question string) string {
	question = plain.Text(question)
	lastLine := strings.LastIndex(question, "\n") + 1
	c.print(question[:lastLine])
	answer, _ := c.readLine(question[lastLine:]) // no answer is a no
	return answer
}

// pasted is the standard input of a command at a terminal.
type pasted struct {
	console *console
	begun   bool
	rest    string
}

func (p *pasted) Read(into []byte) (int, error) {
	if !p.begun {
		p.begun = true
		p.console.print("Paste the file, and then press Ctrl-D on an empty line.\n")
	}
	if p.rest == "" {
		line, err := p.console.readLine("")
		if err != nil {
			return 0, err
		}
		p.rest = line + "\n"
	}
	n := copy(into, p.rest)
	p.rest = p.rest[n:]
	return n, nil
}
