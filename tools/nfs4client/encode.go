package nfs4client

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"reflect"
)

// Op is an operation with its number: any *v4.NfsArgop4_OP_..., or Raw.
type Op = io.WriterTo

// Raw is bytes that are sent as they are.
type Raw []byte

// WriteTo implements io.WriterTo.
func (r Raw) WriteTo(w io.Writer) (int64, error) {
	n, err := w.Write(r)
	return int64(n), err
}

// Operation encodes an operation of any number, with arguments as XDR takes them.
func Operation[N ~int | ~int32](number N, args ...any) Raw {
	return XDR(int(number), Raw(XDR(args...)))
}

// XDR encodes values in turn. An int, a bool and any integer of 32 bits take four bytes, and
// one of 64 bits eight. A string, a []byte and a slice have their length first; an array of
// bytes has none. A struct is its fields, and whatever has a WriteTo is what that writes.
func XDR(values ...any) []byte {
	var out bytes.Buffer
	for _, value := range values {
		encode(&out, reflect.ValueOf(value))
	}
	return out.Bytes()
}

func encode(out *bytes.Buffer, v reflect.Value) {
	word := func(n int) { out.Write(binary.BigEndian.AppendUint32(nil, uint32(n))) }
	padded := func(b []byte) { out.Write(b); out.Write(make([]byte, -len(b)&3)) }
	if writer, ok := v.Interface().(io.WriterTo); ok {
		if _, err := writer.WriteTo(out); err != nil {
			panic(fmt.Sprintf("the codec refuses a %v, so use Operation: %v", v.Type(), err))
		}
		return
	}
	switch v.Kind() {
	case reflect.Int, reflect.Int32:
		word(int(v.Int()))
	case reflect.Bool:
		word(map[bool]int{true: 1}[v.Bool()])
	case reflect.Uint32, reflect.Uint64, reflect.Int64, reflect.Array:
		b, err := binary.Append(nil, binary.BigEndian, v.Interface())
		if err != nil {
			panic(err)
		}
		padded(b)
	case reflect.String:
		word(v.Len())
		padded([]byte(v.String()))
	case reflect.Slice:
		if word(v.Len()); v.Type().Elem().Kind() == reflect.Uint8 {
			padded(v.Bytes())
			return
		}
		for i := range v.Len() {
			encode(out, v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			encode(out, v.Field(i))
		}
	default:
		panic(fmt.Sprintf("XDR has no form for a %v", v.Type()))
	}
}
