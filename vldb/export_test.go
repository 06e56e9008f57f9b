package vldb

import (
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

// The addresses differ in one byte, so that rules often overlap and the model is arithmetic.
func TestFirstMatchingRuleWins(t *testing.T) {
	address := func(v6 bool, last byte) netip.Addr {
		if v6 {
			return netip.AddrFrom16([16]byte{0xfe, 0x80, 15: last})
		}
		return netip.AddrFrom4([4]byte{10, 0, 0, last})
	}
	rapid.Check(t, func(t *rapid.T) {
		v6, last := rapid.Bool().Draw(t, "IPv6 client"), rapid.Byte().Draw(t, "client")
		v := &Volume{Exports: make([]ExportRule, rapid.IntRange(0, 5).Draw(t, "rules"))}
		var want *ExportRule
		for i := range v.Exports {
			for range rapid.IntRange(1, 3).Draw(t, "networks") {
				family, base, free := rapid.Bool().Draw(t, "IPv6"), rapid.Byte().Draw(t, "base"), rapid.IntRange(0, 8).Draw(t, "host bits")
				addr := address(family, base)
				v.Exports[i].Clients = append(v.Exports[i].Clients, netip.PrefixFrom(addr, addr.BitLen()-free).Masked())
				if want == nil && family == v6 && base>>free == last>>free {
					want = &v.Exports[i]
				}
			}
		}
		client := address(v6, last)
		// A dual-stack socket reports IPv4 clients as mapped, and link-local ones have a zone.
		for _, form := range []netip.Addr{client, netip.AddrFrom16(client.As16()), client.WithZone("eth0")} {
			if got := v.ExportFor(form); got != want {
				t.Fatalf("%s got %v, want %v", form, got, want)
			}
		}
		if got := v.ExportFor(netip.Addr{}); got != nil {
			t.Fatalf("a client without an address got %v", got)
		}
	})
}

// A field that SameExports overlooked would be lost to `config apply`, and recall no delegation.
func TestEveryFieldOfARuleCounts(t *testing.T) {
	for i := range reflect.TypeFor[ExportRule]().NumField() {
		var other ExportRule
		switch field := reflect.ValueOf(&other).Elem().Field(i); field.Kind() {
		case reflect.Slice:
			field.Set(reflect.MakeSlice(field.Type(), 1, 1))
		case reflect.Bool:
			field.SetBool(true)
		case reflect.String:
			field.SetString("x")
		default:
			field.SetUint(1)
		}
		if SameExports([]ExportRule{{}}, []ExportRule{other}) {
			t.Errorf("%+v is taken for the zero rule", other)
		}
	}
}
