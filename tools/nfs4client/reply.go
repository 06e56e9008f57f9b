package nfs4client

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"reflect"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/buildbarn/go-xdr/pkg/runtime"
)

// Reply is the answer to a COMPOUND.
type Reply struct {
	Status  v4.Nfsstat4
	Tag     string
	Results []Result // with that of a SEQUENCE
	Bytes   []byte   // all of the above as it came, to compare with a replay's

	t testing.TB
}

// Result is the answer to one operation.
type Result struct {
	Op     v4.NfsOpnum4
	Status v4.Nfsstat4
	Value  any // a *v4.NfsResop4_OP_..., but see Res
}

// RPCError is a call that RPC refused, or could not run.
type RPCError struct {
	Accept rpcv2.AcceptStat    // such as GARBAGE_ARGS
	Denied rpcv2.RejectedReply // nil if the call was accepted
}

func (e *RPCError) Error() string {
	if e.Denied != nil {
		return fmt.Sprintf("RPC denied the call: %+v", e.Denied)
	}
	return "RPC answered " + rpcv2.AcceptStat_name[e.Accept]
}

// StatusName returns a status as the RFCs spell it.
func StatusName(status v4.Nfsstat4) string { return nameOf(status, v4.Nfsstat4_name, xattrStatuses) }

func nameOf[N ~int32](n N, tables ...map[N]string) string {
	for _, table := range tables {
		if name, ok := table[n]; ok {
			return name
		}
	}
	return fmt.Sprint(int32(n))
}

func (r *Reply) String() string {
	var ops []string
	for _, result := range r.Results {
		ops = append(ops, nameOf(result.Op, v4.NfsOpnum4_name, xattrOperations))
	}
	return fmt.Sprintf("%s after %v", StatusName(r.Status), ops)
}

// Res returns the first value of a type anywhere in a reply, which must have one: a v4.Open4resok,
// v4.Stateid4, v4.Lock4denied, v4.Fattr4 and so on. READDIR gives a Listing, and the
// operations on extended attributes an XattrValue, XattrNames or v4.ChangeInfo4.
func Res[T any](r *Reply) *T {
	r.t.Helper()
	return mustFind[T](r.t, r.Results, r)
}

// All returns every value of a type in a reply, in order.
func All[T any](r *Reply) []*T { return find[T](reflect.ValueOf(r.Results)) }

// Handle returns the result of the first GETFH.
func (r *Reply) Handle() []byte {
	r.t.Helper()
	return Res[v4.Getfh4resok](r).Object
}

func mustFind[T any](t testing.TB, in, what any) *T {
	t.Helper()
	found := find[T](reflect.ValueOf(in))
	if len(found) == 0 {
		t.Fatalf("there is no %v in %v", reflect.TypeFor[T](), what)
	}
	return found[0]
}

func find[T any](v reflect.Value) (found []*T) {
	switch kind := v.Kind(); {
	case !v.IsValid():
	case v.Type() == reflect.TypeFor[T]():
		return []*T{new(v.Interface().(T))}
	case kind == reflect.Pointer || kind == reflect.Interface:
		return find[T](v.Elem())
	case kind == reflect.Struct:
		for i := range v.NumField() {
			found = append(found, find[T](v.Field(i))...)
		}
	case kind == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8:
		for i := range v.Len() {
			found = append(found, find[T](v.Index(i))...)
		}
	}
	return found
}

// decoder remembers its first error.
type decoder struct {
	*bytes.Reader
	err error
}

func read[T any](d *decoder, from func(io.Reader) (T, int64, error)) (value T) {
	if d.err == nil {
		value, _, d.err = from(d)
	}
	return value
}

func (d *decoder) into(value io.ReaderFrom) {
	if d.err == nil {
		_, d.err = value.ReadFrom(d)
	}
}

func (d *decoder) word() uint32  { return read(d, runtime.ReadUnsignedInt) }
func (d *decoder) hyper() uint64 { return read(d, runtime.ReadUnsignedHyper) }
func (d *decoder) flag() bool    { return read(d, runtime.ReadBool) }

func (d *decoder) opaque() []byte {
	return read(d, func(r io.Reader) ([]byte, int64, error) { return runtime.ReadVariableLengthOpaque(r, maxRecord) })
}

// openReply reads up to the results. The verifier is nil unless it is one of RPCSEC_GSS.
func openReply(record []byte) (d *decoder, verifier []byte, err error) {
	d = &decoder{Reader: bytes.NewReader(record)}
	var header rpcv2.RpcMsg
	d.into(&header)
	switch body := header.Body.(*rpcv2.RpcMsgBody_REPLY).Rbody.(type) {
	case *rpcv2.ReplyBody_MSG_DENIED:
		return nil, nil, &RPCError{Denied: body.Rreply}
	case *rpcv2.ReplyBody_MSG_ACCEPTED:
		if body.Areply.Verf.Flavor == rpcsecGSS {
			verifier = body.Areply.Verf.Body
		}
		if status := body.Areply.ReplyData.GetStat(); status != rpcv2.SUCCESS {
			err = &RPCError{Accept: status}
		}
	}
	return d, verifier, err
}

func decodeReply(t testing.TB, record []byte) (*Reply, error) {
	d, _, err := openReply(record)
	if err != nil {
		return nil, err
	}
	r := &Reply{t: t, Bytes: record[len(record)-d.Len():]}
	if d.Len() == 0 { // the NULL procedure
		return r, nil
	}
	r.Status, r.Tag = v4.Nfsstat4(d.word()), string(d.opaque())
	for n := d.word(); n > 0 && d.err == nil; n-- {
		r.Results = append(r.Results, d.result(record[len(record)-d.Len():]))
	}
	if d.err != nil {
		return nil, fmt.Errorf("the reply %v does not decode: %w", r, d.err)
	}
	if d.Len() > 0 {
		return nil, fmt.Errorf("the reply %v has %d bytes too many", r, d.Len())
	}
	if n := len(r.Results); n > 0 && r.Results[n-1].Status != r.Status {
		return nil, fmt.Errorf("the reply %v ends with a result of %s", r, StatusName(r.Results[n-1].Status))
	}
	return r, nil
}

func (d *decoder) result(rest []byte) Result {
	if len(rest) < 8 {
		d.err = io.ErrUnexpectedEOF
		return Result{}
	}
	r := Result{Op: v4.NfsOpnum4(binary.BigEndian.Uint32(rest)), Status: v4.Nfsstat4(binary.BigEndian.Uint32(rest[4:]))}
	if r.Op != v4.OP_READDIR && xattrOperations[r.Op] == "" {
		r.Value = read(d, v4.ReadNfsResop4)
		return r
	}
	if d.hyper(); r.Status != v4.NFS4_OK {
		return r
	}
	if r.Op == v4.OP_READDIR {
		r.Value = d.listing()
	} else {
		r.Value = d.xattrResult(r.Op)
	}
	return r
}

// Listing is the result of READDIR. Its names may be any bytes.
type Listing struct {
	Verifier [8]byte
	Entries  []Entry
	EOF      bool
}

// Entry is a name in a Listing.
type Entry struct {
	Cookie uint64
	Name   string
	Attrs  v4.Fattr4
}

func (d *decoder) listing() (l Listing) {
	binary.BigEndian.PutUint64(l.Verifier[:], d.hyper())
	for d.flag() {
		entry := Entry{Cookie: d.hyper(), Name: string(d.opaque())}
		d.into(&entry.Attrs)
		l.Entries = append(l.Entries, entry)
	}
	l.EOF = d.flag()
	return l
}
