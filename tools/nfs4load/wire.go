package nfs4load

import (
	"encoding/binary"
	"errors"
	"fmt"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const lastFragment = 1 << 31

// writer gathers the calls for one write to the socket.
type writer struct {
	bytes []byte
	mark  int // of the last call
}

func (w *writer) begin() {
	w.mark = len(w.bytes)
	w.words(0)
}

func (w *writer) finish() {
	binary.BigEndian.PutUint32(w.bytes[w.mark:], lastFragment|uint32(len(w.bytes)-w.mark-4))
}

func (w *writer) words(words ...uint32) {
	for _, word := range words {
		w.bytes = binary.BigEndian.AppendUint32(w.bytes, word)
	}
}

func (w *writer) raw(b []byte) { w.bytes = append(w.bytes, b...) }

func (w *writer) opaque(b []byte) {
	w.words(uint32(len(b)))
	w.raw(b)
	w.raw([]byte{0, 0, 0}[:-len(b)&3])
}

// reader goes through a reply in place, and remembers the first fault.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail(why string) {
	if r.err == nil {
		r.err = errors.New(why)
	}
}

func (r *reader) finish() error {
	if len(r.rest) > 0 {
		r.fail("the reply is too long")
	}
	return r.err
}

func (r *reader) take(n int) (b []byte) {
	if n > len(r.rest) {
		r.fail("the reply is too short")
		n = len(r.rest)
	}
	b, r.rest = r.rest[:n], r.rest[n:]
	return b
}

func (r *reader) word() uint32 {
	if b := r.take(4); len(b) == 4 {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (r *reader) bitmap() []byte { return r.take(4 * int(r.word())) }

func (r *reader) opaque() []byte {
	b := r.take(int(r.word()))
	r.take(-len(b) & 3)
	return b
}

// result reads the start of an operation's result, which must be a success.
func (r *reader) result(want v4.NfsOpnum4) {
	if op, status := v4.NfsOpnum4(r.word()), v4.Nfsstat4(r.word()); op != want || status != v4.NFS4_OK {
		r.fail(fmt.Sprintf("%s was answered by %s with %s", v4.NfsOpnum4_name[want], v4.NfsOpnum4_name[op], nc.StatusName(status)))
	}
}
