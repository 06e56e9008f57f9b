package rpc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// maxClientFragments bounds the fragments of a reply, some of which may be empty.
const maxClientFragments = 1024

// Client calls one version of a program on a stream, one call at a time and
// without credentials. The stream's deadline bounds the time.
type Client struct {
	Stream           io.ReadWriter
	Program, Version uint32

	xid uint32
}

// Call sends encoded arguments and returns the results.
func (c *Client) Call(procedure uint32, args []byte) (xdr.Reader, error) {
	c.xid++
	header := [...]uint32{c.xid, typeCall, protocolVersion, c.Program, c.Version, procedure, uint32(AuthNone), 0, uint32(AuthNone), 0}
	record := binary.BigEndian.AppendUint32(nil, lastFragment|uint32(4*len(header)+len(args)))
	for _, word := range header {
		record = binary.BigEndian.AppendUint32(record, word)
	}
	if _, err := c.Stream.Write(append(record, args...)); err != nil {
		return xdr.Reader{}, err
	}
	reply, err := c.readRecord()
	if err != nil {
		return xdr.Reader{}, err
	}
	r := xdr.NewReader(reply)
	if xid, kind := r.Uint32(), r.Uint32(); xid != c.xid || kind != typeReply {
		return xdr.Reader{}, errors.New("the answer is not an RPC reply to our call")
	}
	if r.Uint32() != replyAccepted {
		return xdr.Reader{}, fmt.Errorf("procedure %d of program %d was denied", procedure, c.Program)
	}
	r.Uint32() // the verifier
	r.OpaqueUpTo(maxAuthBody)
	if status := r.Uint32(); r.Failed() || status != acceptSuccess {
		return xdr.Reader{}, fmt.Errorf("procedure %d of program %d failed with RPC status %d", procedure, c.Program, status)
	}
	return r, nil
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
