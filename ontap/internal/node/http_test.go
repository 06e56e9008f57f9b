package node

import (
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// pipes is a listener whose connections keep the time of a synctest bubble.
type pipes chan net.Conn

func (pipes) Addr() net.Addr { return new(net.TCPAddr) }
func (p pipes) Close() error { close(p); return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, open := <-p; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// say returns what a server answers before it hangs up.
func (p pipes) say(text string) string {
	near, far := net.Pipe()
	defer near.Close()
	p <- far
	go fmt.Fprint(near, text)
	answer, _ := io.ReadAll(near) // a pipe ends only with EOF
	return string(answer)
}

func TestSlowAndLargeRequestsGiveTheirPlaceBack(t *testing.T) {
	for name, test := range map[string]struct {
		secure       bool
		says, answer string
		within       time.Duration
	}{
		"no handshake":    {true, "\x16\x03\x01", "", readTimeout},
		"half a header":   {false, "GET / HTTP/1.1\r\n", "", readTimeout},
		"half a body":     {false, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{", "HTTP/1.1 404", readTimeout},
		"idle afterwards": {false, "GET / HTTP/1.1\r\nHost: a\r\n\r\n", "HTTP/1.1 404", readTimeout},
		"a large header":  {false, "GET / HTTP/1.1\r\nA: " + strings.Repeat("a", 2*maxHeaderBytes), "HTTP/1.1 431", time.Second / 2},
	} {
		synctest.Test(t, func(t *testing.T) {
			incoming, n := make(pipes), &Node{log: slog.New(slog.DiscardHandler)}
			l := queue(incoming, 1)
			if test.secure {
				l = tls.NewListener(l, new(tls.Config))
			}
			stop := n.startServer(l, &http.Server{Handler: http.NotFoundHandler()})
			began, answers := time.Now(), make(chan string)
			for range 2 {
				go func() { answers <- incoming.say(test.says) }()
			}
			for i := range time.Duration(2) {
				if got := <-answers; !strings.HasPrefix(got, test.answer) || time.Since(began) != (i+1)*test.within {
					t.Errorf("%s: client %d got %.40q after %v", name, i+1, got, time.Since(began))
				}
			}
			if err := stop(); err != nil {
				t.Error(err)
			}
		})
	}
}
