package api

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

// onePipe is a listener with one connection.
type onePipe struct{ net.Conn }

func (l *onePipe) Addr() net.Addr { return new(net.TCPAddr) }
func (l *onePipe) Close() error   { return nil }

func (l *onePipe) Accept() (conn net.Conn, err error) {
	if conn, l.Conn = l.Conn, nil; conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func TestAnAnswerMayBeLateAndSlowButMustBeTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const taken = 10
		outcome := make(chan error)
		g := guard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(time.Hour)
			n, err := w.Write(make([]byte, 2*taken*pieceSize))
			outcome <- fmt.Errorf("after %d pieces: %w", n/pieceSize, err)
		}))
		near, far := net.Pipe()
		defer near.Close()
		_ = (&http.Server{Handler: g, WriteTimeout: WriteTimeout}).Serve(&onePipe{far}) // it ends at the second Accept
		fmt.Fprintf(near, "POST /v1/top HTTP/1.1\r\nHost: sheaf\r\nAuthorization: Bearer %s\r\n\r\n", g.admin)
		for i := range taken {
			if _, err := io.CopyN(io.Discard, near, pieceSize); err != nil {
				t.Errorf("piece %d: %v", i, err)
			}
			time.Sleep(WriteTimeout / 3)
		}
		stalled := time.Now()
		if err := <-outcome; !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(stalled) > WriteTimeout {
			t.Errorf("got %v, %v after the client stalled", err, time.Since(stalled))
		}
	})
}
