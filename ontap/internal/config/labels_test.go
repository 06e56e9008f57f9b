package config

import (
	"reflect"
	"strings"
	"testing"
)

func TestLabelsSurviveBeingWrittenOut(t *testing.T) {
	first, err := Parse("f", []byte(`
label_hosts:
  - {clients: [10.0.0.0/8, "2001:db8::1"], label: "s2:c5,c1/i3"}
  - clients: 10.1.0.0/16
    label: s15:c0.c1023/i15
    trusted: true
volumes: [{name: a, labels: true}, {name: b}]`))
	if err != nil {
		t.Fatal(err)
	}
	second, err := Parse("f", []byte(new(first.Summary()).YAML()))
	if err != nil {
		t.Fatal(err)
	}
	if rows := second.LabelHosts; !reflect.DeepEqual(rows, first.LabelHosts) || len(rows) != 3 || rows[1].Label.String() != "s2:c1,c5/i3" || !rows[2].Trusted {
		t.Errorf("the table %v came back as %v", first.LabelHosts, rows)
	}
	if a, b := second.Volumes[0].Labels, second.Volumes[1].Labels; a == nil || !*a || b != nil {
		t.Errorf("the switches came back as %v and %v", a, b)
	}
}

func TestBadLabelHosts(t *testing.T) {
	for rows, want := range map[string]string{
		"{clients: 10.0.0.1}":                                            "needs both clients and a label",
		"{clients: 10.0.0.1, label: s16}":                                "from s0 to s15",
		"{clients: 10.0.0.1, label: s1}, {clients: 10.0.0.1, label: s2}": "listed twice",
	} {
		if _, err := Parse("f", []byte("label_hosts: ["+rows+"]")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", rows, err, want)
		}
	}
}
