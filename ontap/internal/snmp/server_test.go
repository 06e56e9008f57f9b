package snmp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gosnmp/gosnmp"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
)

func listen(t *testing.T, address string) (*net.UDPConn, uint16) {
	t.Helper()
	socket, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address+":0")))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	return socket, netip.MustParseAddrPort(socket.LocalAddr().String()).Port()
}

func independentUser() *gosnmp.UsmSecurityParameters {
	return &gosnmp.UsmSecurityParameters{
		UserName: "nms", AuthenticationProtocol: gosnmp.SHA256, AuthenticationPassphrase: "auth-sesame",
		PrivacyProtocol: gosnmp.AES, PrivacyPassphrase: "priv-sesame",
	}
}

func TestAnotherImplementationWalksIt(t *testing.T) {
	socket, port := listen(t, "127.0.0.1")
	s, err := Start(testConfig(t, usual), []*net.UDPConn{socket})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var walks [][]string
	for _, client := range []*gosnmp.GoSNMP{
		{Version: gosnmp.Version2c, Community: community},
		{Version: gosnmp.Version3, SecurityModel: gosnmp.UserSecurityModel, MsgFlags: gosnmp.AuthPriv, SecurityParameters: independentUser()},
	} {
		client.Target, client.Port, client.Timeout = "127.0.0.1", port, time.Minute
		if err := client.Connect(); err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		for _, walk := range []func(string) ([]gosnmp.SnmpPDU, error){client.WalkAll, client.BulkWalkAll} {
			found, err := walk(".1.3")
			if err != nil {
				t.Fatal(err)
			}
			var names []string
			for _, v := range found {
				names = append(names, v.Name)
			}
			walks = append(walks, names)
		}
	}
	// The first may have begun before there was a survey.
	if want := walks[3]; !slices.Contains(want, ".1.3.6.1.2.1.25.2.3.1.6.3") || !slices.Equal(walks[1], want) || !slices.Equal(walks[2], want) {
		t.Errorf("the walks are %v", walks)
	}
}

func TestTrapsOfEvents(t *testing.T) {
	receiver, port := listen(t, "127.0.0.1")
	c := testConfig(t, fmt.Sprintf("{users: %s, traps: {to: '127.0.0.1:%d', user: nms}}", nms, port))
	c.Addresses = []netip.Addr{netip.MustParseAddr("127.0.0.9")}
	s, err := Start(c, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for _, e := range []logbook.Event{
		{Kind: logbook.NodeJoined}, {Kind: logbook.NodeLost}, {Kind: logbook.NodeLost, Cleared: true}, {Kind: logbook.JobFailed},
		{Kind: logbook.QuorumLost}, {Kind: logbook.QuorumLost, Cleared: true},
	} {
		e.Severity, e.Text = logbook.Warning, strings.Repeat("x", 2000)
		s.Notify(e)
	}
	reader := gosnmp.GoSNMP{Version: gosnmp.Version3, SecurityModel: gosnmp.UserSecurityModel, MsgFlags: gosnmp.AuthPriv, SecurityParameters: independentUser()}
	for _, want := range []string{".6.3.1.1.5.1", ".9420.0.1", ".9420.0.2", ".9420.0.7", ".9420.0.8", ".9420.0.9"} {
		message := make([]byte, maxMessage)
		_ = receiver.SetReadDeadline(time.Now().Add(time.Minute))
		size, from, err := receiver.ReadFromUDPAddrPort(message)
		if err != nil || from.Addr() != c.Addresses[0] || size > maxBulk {
			t.Fatalf("%d bytes from %v: %v", size, from, err)
		}
		got, err := reader.UnmarshalTrap(message[:size], true)
		if err != nil || got.MsgFlags != gosnmp.AuthPriv || got.PDUType != gosnmp.SNMPv2Trap || !strings.HasSuffix(fmt.Sprint(got.Variables[1].Value), want) {
			t.Fatalf("got %+v, %v, want %s", got, err, want)
		}
	}
}

func TestAStormOfEventsHoldsNobodyUp(t *testing.T) {
	_, port := listen(t, "127.0.0.1")
	c, registry := testConfig(t, fmt.Sprintf("{community: sesame, traps: '127.0.0.1:%d'}", port)), prometheus.NewRegistry()
	c.Metrics = registry
	s, err := Start(c, nil)
	if err != nil {
		t.Fatal(err)
	}
	for range 5 * maxQueuedTraps {
		s.Notify(logbook.Event{Kind: logbook.JobFailed, Severity: logbook.Warning})
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	s.Notify(logbook.Event{Kind: logbook.JobFailed, Severity: logbook.Warning})
	families, _ := registry.Gather()
	counts := map[string]float64{}
	for _, m := range families[1].GetMetric() {
		counts[m.GetLabel()[0].GetValue()] = m.GetCounter().GetValue()
	}
	if counts["dropped"] < maxQueuedTraps || counts["sent"] == 0 {
		t.Errorf("got %v", counts)
	}
}
