package value

import (
	"encoding"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheafnas/sheaf/vldb"
)

// spellings maps a text to how its value prints or, after "!", to a part of its error.
func spellings[T any, P interface {
	*T
	encoding.TextUnmarshaler
}](t *testing.T, table map[string]string) {
	for text, want := range table {
		var v T
		err := P(&v).UnmarshalText([]byte(text))
		if cause, bad := strings.CutPrefix(want, "!"); bad {
			if err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, v, err, cause)
			}
		} else if err != nil || fmt.Sprint(v) != want {
			t.Errorf("%q: got %v, %v; want %s", text, v, err, want)
		}
	}
}

func TestSize(t *testing.T) {
	spellings[Size](t, map[string]string{
		"10G": "10GiB", "10 GiB": "10GiB", "10gb": "10GiB", "10Gi": "10GiB", "10\u00a0GB": "10GiB", "010G": "10GiB",
		"1.5T": "1536GiB", ".5M": "512KiB", "0.1K": "102", "4096": "4KiB", "7 bytes": "7", "15E": "15EiB",
		"": "!not a size", "-1G": "!not a size", "1 000G": "!not a size", "1e9": "!not a size", "G": "!not a size",
		"10 gigs": "!not a size", "1,5T": "!comma", "1.5": "!did you mean 1.5G", "16E": "!too large",
	})
}

func TestSizePrintsExactly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := Size(rapid.Uint64().Draw(t, "size") << rapid.IntRange(0, 63).Draw(t, "shift"))
		var got Size
		if err := got.UnmarshalText([]byte(want.String())); err != nil || got != want {
			t.Fatalf("%d came back as %d, %v", want, got, err)
		}
	})
}

func TestMode(t *testing.T) {
	spellings[Mode](t, map[string]string{
		"755": "0755", "0755": "0755", "0o755": "0755", "1777": "1777", "02775": "2775", "000": "0000",
		"493": "!octal", "7": "!octal", "17777": "!octal", "rwxr-xr-x": "!octal",
	})
}

func TestOwner(t *testing.T) {
	spellings[Owner](t, map[string]string{
		"1000:100": "1000:100", "10 : 10": "10:10", "0:4294967294": "0:4294967294",
		"1000": "!did you mean 1000:1000", "root:root": "!number", "1:": "!number", "-2:-2": "!number", "0:4294967295": "!number",
	})
}

func TestRuleClients(t *testing.T) {
	spellings[RuleClients](t, map[string]string{
		"Build.Example.COM., 10.0.0.1 build.example.com": "10.0.0.1, build.example.com", "*.example.com,*": "*, *.example.com",
		"ws1": "ws1", "3com.example": "3com.example", "LocalHost": "127.0.0.0/8, ::1",
		"": "!no client", "10.0.0.256": "!not a client", "10.0.0": "!not a client", "10.*": "!did you mean 10.0.0.0/8", "@trusted": "!netgroup",
		"ws*.example.com": "!not a client", "a.*.com": "!not a client", "a..b": "!not a client", "ws1(rw)": "!/etc/exports", "ro": "!a host's name",
		"a\x1b[2Jb": "!not a client", strings.Repeat("a.", 130) + "b": "!not a client",
	})
}

func TestFlavors(t *testing.T) {
	spellings[Flavors](t, map[string]string{
		"KRB5P:krb5, krb5p": "krb5p:krb5", "sys": "sys", "any": "any", "": "!no flavor", "sys,any": "!stands alone", "none": "!not a security flavor",
	})
}

func TestShadowedNames(t *testing.T) {
	for rules, want := range map[string]int{
		"* ws1": 1, "0.0.0.0/0 ws1": 0, "ws1 ws1": 1, "ws1 ws1,10.0.0.1": 0, "*.b.c *.a.b.c": 1, "*.a.b.c *.b.c": 0, "*.b.c *.ab.c": 0, "*.b.c a.b.c": 0,
	} {
		var list []vldb.ExportRule
		for text := range strings.FieldsSeq(rules) {
			var clients RuleClients
			if err := clients.UnmarshalText([]byte(text)); err != nil {
				t.Fatal(err)
			}
			list = append(list, clients.NewRule())
		}
		if got := Shadowed(list); len(got) != want {
			t.Errorf("%s: got %q", rules, got)
		}
	}
}

func TestClients(t *testing.T) {
	spellings[Clients](t, map[string]string{
		"*": "*", "10.0.0.1": "10.0.0.1", "10.0.0.9/24": "10.0.0.0/24", "10.0.0.0/255.255.0.0": "10.0.0.0/16",
		"::ffff:10.0.0.0/104": "10.0.0.0/8", "[FD00::1]": "fd00::1", "localhost": "127.0.0.0/8, ::1",
		"10.0.0.1, ::1 10.0.0.1": "10.0.0.1, ::1",
		"":                       "!no client", "10.0.0.0/33": "!0 to 32", "10.0.0.0/": "!0 to 32", "10.0.0.0/255.0.255.0": "!gaps", "10.*": "!did you mean 10.0.0.0/8",
		"192.168.1.5/2": "!all of 192.0.0.0/2", "::ffff:10.0.0.0/24": "!all of ::/24", "10.0.0.0/8(rw)": "!/etc/exports",
		"*.example.com": "!host names", "10.0.0.256": "!not a client", "fe80::1%eth0": "!not a client",
	})
}
