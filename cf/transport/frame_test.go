package transport

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

// parse reads a frame as the lanes do, and encodes what it understood.
func parse(r *frameReader) ([]byte, error) {
	h, err := r.header()
	if err != nil {
		return nil, err
	}
	again := h.append(nil)
	if h.kind != frameMessage {
		var request cf.Request
		err := r.request(h, &request)
		defer request.Data.Release()
		return append(append(again, request.Head...), dataOf(request.Data)...), err
	}
	m, err := r.message(h)
	defer m.Release()
	for _, b := range m.Data {
		again = binary.LittleEndian.AppendUint32(again, uint32(len(b.Data)))
	}
	again = append(again, m.Head...)
	for _, b := range m.Data {
		again = append(again, b.Data...)
	}
	return again, err
}

var malformed = map[string][]byte{
	"no kind":        header{}.append(nil),
	"service":        header{kind: frameCall, service: maxServices}.append(nil),
	"head":           header{kind: frameCall, head: cf.MaxHead + 1}.append(nil),
	"data":           header{kind: frameReply, data: bulk.MaxSize + 1}.append(nil),
	"room":           header{kind: frameCall, room: 1 << 31}.append(nil),
	"beat with body": header{kind: frameBeat, head: 1}.append(nil),
	"segments":       header{kind: frameMessage, segments: cf.MaxSegments + 1}.append(nil),
	"message":        header{kind: frameMessage, head: 1, data: cf.MaxMessage}.append(nil),
	"sum":            append(header{kind: frameMessage, segments: 1, data: 2}.append(nil), 1, 0, 0, 0),
	"sum that wraps": append(header{kind: frameMessage, segments: 2, data: 1}.append(nil), 255, 255, 255, 255, 2, 0, 0, 0),
}

func TestMalformedFramesAreRefused(t *testing.T) {
	for name, frame := range malformed {
		if _, err := parse(&frameReader{in: bytes.NewReader(frame)}); !errors.Is(err, errProtocol) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzFrames(f *testing.F) {
	for _, frame := range malformed {
		f.Add(frame)
	}
	f.Add(append(header{kind: frameCall, service: cf.ServiceFiles, call: 7, head: 2, data: 3, room: 9}.append(nil), "hhddd"...))
	f.Add(append(header{kind: frameMessage, segments: 2, head: 1, data: 3}.append(nil), "\x01\x00\x00\x00\x02\x00\x00\x00habb"...))
	f.Fuzz(func(t *testing.T, input []byte) {
		in := bytes.NewReader(input)
		r := &frameReader{in: in}
		for {
			from := len(input) - in.Len()
			again, err := parse(r)
			if err != nil {
				return
			}
			if read := input[from : len(input)-in.Len()]; !bytes.Equal(read, again) {
				t.Fatalf("read %x as %x", read, again)
			}
		}
	})
}
