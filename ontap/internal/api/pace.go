package api

import (
	"net/http"
	"slices"
	"time"
)

// A client over the network has WriteTimeout to take each piece of an answer.
const (
	WriteTimeout = time.Minute
	pieceSize    = 64 << 10
)

// pacedWriter times each write in place of the whole answer, as a command or a stream may last any time.
type pacedWriter struct {
	http.ResponseWriter
	control *http.ResponseController
}

func pace(w http.ResponseWriter) pacedWriter {
	p := pacedWriter{w, http.NewResponseController(w)}
	p.rest()
	return p
}

// A deadline cannot be set on a connection that is closed, where the write fails by itself.
func (p pacedWriter) hurry() { _ = p.control.SetWriteDeadline(time.Now().Add(WriteTimeout)) }
func (p pacedWriter) rest()  { _ = p.control.SetWriteDeadline(time.Time{}) }

// finish bounds the writing of what the server has buffered.
func (p pacedWriter) finish() { p.hurry() }

// WriteHeader is timed because an interim response is sent at once.
func (p pacedWriter) WriteHeader(status int) {
	p.hurry()
	defer p.rest()
	p.ResponseWriter.WriteHeader(status)
}

func (p pacedWriter) Write(data []byte) (written int, err error) {
	defer p.rest()
	for piece := range slices.Chunk(data, pieceSize) {
		p.hurry()
		n, err := p.ResponseWriter.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// FlushError is what http.ResponseController looks for.
func (p pacedWriter) FlushError() error {
	p.hurry()
	defer p.rest()
	return p.control.Flush()
}
