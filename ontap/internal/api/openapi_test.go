package api

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

func loadDocument(t *testing.T) *openapi3.T {
	t.Helper()
	doc, err := openapi3.NewLoader().LoadFromData(call(service(func(*vldb.Map, reports) {}), "GET "+documentPath, "").Body.Bytes())
	if err == nil {
		err = doc.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

func TestOpenAPIDescribesEveryCommandAndFlag(t *testing.T) {
	doc := loadDocument(t)
	if _, all := describe(admin.Commands); len(all.vague) > 0 {
		t.Errorf("add these to special: %v", all.vague)
	}
	if doc.Paths.Len() != len(commandAt) || len(meaningOf) != len(statusOf) {
		t.Errorf("it has %d paths of %d, and explains %d codes of %d", doc.Paths.Len(), len(commandAt), len(meaningOf), len(statusOf))
	}
	for path, c := range commandAt {
		fields, params := doc.Paths.Value(path).Post.RequestBody.Value.Content.Get("application/json").Schema.Value.Properties, admin.Params(c.NewRequest())
		if len(fields) != len(params) {
			t.Errorf("%s has %d fields for %d parameters", path, len(fields), len(params))
		}
		for _, p := range params {
			if f := fields[keyOf(p)].Value; f.Type == nil && f.OneOf == nil || !strings.Contains(f.Description, p.Help) {
				t.Errorf("%s: %s is %+v", path, p.Flag, f)
			}
		}
	}
}

// fill sets what an enumeration needs and, if full, all else that JSON shows.
func fill(v reflect.Value, full bool, depth int) {
	if !v.CanSet() && v.Kind() != reflect.Struct || depth > 12 {
		return
	}
	if words := special[v.Type()].Enum; words != nil {
		v.SetString(words[0])
		return
	}
	samples := map[reflect.Type]any{reflect.TypeFor[time.Time](): time.Unix(1e9, 1), reflect.TypeFor[netip.Addr](): netip.IPv6Loopback()}
	switch kind := v.Kind(); {
	case samples[v.Type()] != nil && full && v.CanSet():
		v.Set(reflect.ValueOf(samples[v.Type()]))
	case kind == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), full, depth+1)
		}
	case !full:
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), full, depth+1)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fill(v.Index(0), true, depth+1)
		fill(v.Index(1), v.Type().Elem().Kind() == reflect.Pointer, depth+1)
	case kind == reflect.Map:
		element := reflect.New(v.Type().Elem()).Elem()
		fill(element, full, depth+1)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(reflect.Zero(v.Type().Key()), element)
	case kind == reflect.String:
		v.SetString("\xff") // which takes a path's other form
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt(), v.CanUint(), v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}

// Real answers are compared with the document in tools/appliancetest. They cannot show every field.
func TestEveryResultFitsItsSchemaWhenEmptyAndWhenFull(t *testing.T) {
	doc := loadDocument(t)
	for _, s := range doc.Components.Schemas {
		s.Value.AdditionalProperties.Has = new(false)
	}
	for path, c := range commandAt {
		for _, full := range []bool{false, true} {
			result, mediaType := c.NewResult(), "application/json"
			v := reflect.ValueOf(result).Elem()
			fill(v, full || v.Kind() == reflect.Slice, 0)
			var answer any = result
			if c.Streams() {
				answer, mediaType = line{Part: result}, streamType
			}
			text, err := json.Marshal(answer)
			var decoded any
			if err == nil {
				err = json.Unmarshal(text, &decoded)
			}
			if err == nil {
				err = doc.Paths.Value(path).Post.Responses.Status(200).Value.Content.Get(mediaType).Schema.Value.VisitJSON(decoded)
			}
			if err != nil {
				t.Errorf("%s: %.400v", path, err)
			}
		}
	}
}
