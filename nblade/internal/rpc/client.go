package rpc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// maxClientFragments bounds the fragments of a reply, some of which may be empty.
const maxClientFragments = 1024

// Identity is the credentials of the calls that we make. The zero value is AUTH_NONE.
type Identity struct {
	Flavor   Flavor
	Machine  string // the rest is for AuthSys
	UID, GID uint32
	Groups   []uint32
}

// Target is one version of a client's program, and who calls it.
type Target struct {
	Program, Version uint32
	As               Identity
}

// maxCallHeader bounds what comes before the arguments of a call that we make.
const maxCallHeader = markSize + 10*4 + maxAuthBody

// appendCall adds a call, as a record, to an empty buffer.
func (t *Target) appendCall(buf []byte, xid, procedure uint32, args []byte) []byte {
	w := xdr.NewWriter(slices.Grow(buf, maxCallHeader+len(args))[:maxCallHeader])
	for _, word := range [...]uint32{0, xid, typeCall, protocolVersion, t.Program, t.Version, procedure, uint32(t.As.Flavor)} {
		w.Uint32(word)
	}
	body := xdr.NewWriter(make([]byte, maxAuthBody))
	if who := &t.As; who.Flavor == AuthSys {
		groups := who.Groups[:min(len(who.Groups), MaxGroups)]
		body.Uint32(0) // the stamp
		body.String(who.Machine[:min(len(who.Machine), maxMachineName)])
		for _, word := range append([]uint32{who.UID, who.GID, uint32(len(groups))}, groups...) {
			body.Uint32(word)
		}
	}
	w.Opaque(body.Bytes())
	w.Uint32(uint32(AuthNone)) // the verifier
	w.Opaque(nil)
	record := append(w.Bytes(), args...)
	binary.BigEndian.PutUint32(record, lastFragment|uint32(len(record)-markSize))
	return record
}

// results returns those of the reply to a call.
func (t *Target) results(reply []byte, xid, procedure uint32) (xdr.Reader, error) {
	r := xdr.NewReader(reply)
	if answered, kind := r.Uint32(), r.Uint32(); answered != xid || kind != typeReply {
		return xdr.Reader{}, errors.New("the answer is not an RPC reply to our call")
	}
	if r.Uint32() != replyAccepted {
		return xdr.Reader{}, fmt.Errorf("procedure %d of program %d was denied", procedure, t.Program)
	}
	r.Uint32() // the verifier
	r.OpaqueUpTo(maxAuthBody)
	if status := r.Uint32(); r.Failed() || status != acceptSuccess {
		return xdr.Reader{}, fmt.Errorf("procedure %d of program %d failed with RPC status %d", procedure, t.Program, status)
	}
	return r, nil
}

// Client calls one version of a program on a stream, one call at a time. The
// stream's deadline bounds the time.
type Client struct {
	Stream           io.ReadWriter
	Program, Version uint32
	As               Identity

	xid uint32
}

// Call sends encoded arguments and returns the results.
func (c *Client) Call(procedure uint32, args []byte) (xdr.Reader, error) {
	c.xid++
	target := Target{c.Program, c.Version, c.As}
	if _, err := c.Stream.Write(target.appendCall(nil, c.xid, procedure, args)); err != nil {
		return xdr.Reader{}, err
	}
	reply, err := c.readRecord()
	if err != nil {
		return xdr.Reader{}, err
	}
	return target.results(reply, c.xid, procedure)
}

func (c *Client) readRecord() ([]byte, error) {
	var record []byte
	for range maxClientFragments {
		var header [markSize]byte
		if _, err := io.ReadFull(c.Stream, header[:]); err != nil {
			return nil, err
		}
		mark := binary.BigEndian.Uint32(header[:])
		length := int(mark &^ lastFragment)
		if length > MaxRecord-len(record) {
			break
		}
		record = append(record, make([]byte, length)...)
		if _, err := io.ReadFull(c.Stream, record[len(record)-length:]); err != nil {
			return nil, err
		}
		if mark&lastFragment != 0 {
			return record, nil
		}
	}
	return nil, errTooLong
}
