package test

import (
	"cmp"
	"flag"
	"fmt"
	"go/ast"
	"go/types"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

var update = flag.Bool("update", false, "rewrite the schemas in docs/openapi.yaml")

// schemas derives OpenAPI schemas from the Go types of the messages.
type schemas struct {
	comments map[types.Object]string // of struct fields
	byName   map[string]string
}

// of returns the schema of a type, without its braces. It adds the named structs that the type refers to.
func (s schemas) of(t types.Type) string {
	switch name := t.String(); {
	case name == "time.Time":
		return "type: string, format: date-time"
	case strings.HasPrefix(name, "net/netip."):
		return "type: string"
	case t.Underlying().String() == "[]byte":
		return "type: string, format: byte"
	}
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		return s.of(u.Elem())
	case *types.Map:
		return "type: object, additionalProperties: {" + s.of(u.Elem()) + "}"
	case interface{ Elem() types.Type }:
		return "type: array, items: {" + s.of(u.Elem()) + "}"
	case *types.Struct:
		name := t.(*types.Named).Obj().Name()
		if s.byName[name] == "" { // the entry is begun before the properties, which may refer to it
			s.byName[name] = "    " + name + ":\n      type: object\n      properties:\n"
			s.byName[name] += s.properties(u)
		}
		return fmt.Sprintf(`$ref: "#/components/schemas/%s"`, name)
	}
	switch info := t.Underlying().(*types.Basic).Info(); {
	case info&types.IsInteger != 0:
		return "type: integer"
	case info&types.IsFloat != 0:
		return "type: number"
	case info&types.IsBoolean != 0:
		return "type: boolean"
	}
	return "type: string"
}

func (s schemas) properties(fields *types.Struct) (lines string) {
	names := map[string]string{"nil": "absent"}
	for i := range fields.NumFields() {
		if name, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ","); name != "" && name != "-" {
			names[fields.Field(i).Name()] = "`" + name + "`"
		}
	}
	inJSONNames := func(word string) string { return cmp.Or(names[word], word) }
	for field := range fields.Fields() {
		name, isSent := names[field.Name()]
		if field.Embedded() {
			lines += s.properties(field.Type().Underlying().(*types.Struct))
		} else if isSent {
			schema := s.of(field.Type())
			if comment := s.comments[field]; comment != "" {
				if strings.HasPrefix(schema, "$ref") { // which may have no siblings
					schema = "allOf: [{" + schema + "}]"
				}
				schema += fmt.Sprintf(", description: %q", regexp.MustCompile(`\w+`).ReplaceAllStringFunc(comment, inJSONNames))
			}
			lines += "        " + strings.Trim(name, "`") + ": {" + schema + "}\n"
		}
	}
	return lines
}

func TestTheOpenAPISchemasAreThoseOfTheGoTypes(t *testing.T) {
	const path, marker = "../docs/openapi.yaml", "\n  schemas:\n"
	mode := packages.NeedName | packages.NeedTypes | packages.NeedTypesInfo | packages.NeedSyntax
	loaded, err := packages.Load(&packages.Config{Dir: "..", Mode: mode}, "./internal/wire", "./internal/video", "./internal/video/subtitle")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		t.Fatal("cannot load the messages: ", err)
	}
	s := schemas{comments: make(map[types.Object]string), byName: make(map[string]string)}
	for _, p := range loaded {
		for _, file := range p.Syntax {
			for node := range ast.Preorder(file) {
				if field, ok := node.(*ast.Field); ok && len(field.Names) > 0 {
					s.comments[p.TypesInfo.Defs[field.Names[0]]] = strings.Join(strings.Fields(field.Doc.Text()+field.Comment.Text()), " ")
				}
			}
		}
	}

	text := readFile(t, path)
	routes, _, _ := strings.Cut(text, marker)
	for _, used := range regexp.MustCompile(`schemas/(\w+)`).FindAllStringSubmatch(routes, -1) {
		for _, p := range loaded {
			if message, ok := p.Types.Scope().Lookup(used[1]).(*types.TypeName); ok {
				s.of(message.Type())
			}
		}
		if s.byName[used[1]] == "" {
			t.Errorf("no Go type is named %s", used[1])
		}
	}
	want := routes + marker
	for _, name := range slices.Sorted(maps.Keys(s.byName)) {
		want += s.byName[name]
	}
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if text != want {
		t.Error("docs/openapi.yaml is out of date: run go test ./test -run OpenAPI -update")
	}
}
