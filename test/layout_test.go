// Package test checks the layout of the module. Its subfolders test the module's behaviour.
package test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

var roles = []string{"origin", "proxy", "client"}

// layers lists the folders from the top down. A package may import its own layer and those below.
var layers = [][]string{
	{"cmd", "scripts", "test"},
	roles,
	{"internal/send", "internal/receive", "internal/watch", "internal/control"},
	{"internal/daemon", "internal/wire"},
	{"internal/schedule", "internal/video", "internal/disk", "internal/memo", "internal/habits", "internal/fakenet", "internal/suite"},
	{"multicast", "allocation"},
}

// graph maps each package of the module to the packages of the module that it imports.
type graph map[string][]string

func loadGraph(t *testing.T, withTests bool) graph {
	config := &packages.Config{Dir: "..", Mode: packages.NeedName | packages.NeedImports, Tests: withTests}
	loaded, err := packages.Load(config, "./...")
	if err != nil || len(loaded) == 0 {
		t.Fatalf("cannot list the packages: %v", err)
	}
	g := make(graph)
	for _, p := range loaded {
		name := strings.TrimPrefix(p.PkgPath, "patchcast/")
		name = strings.TrimSuffix(strings.TrimSuffix(name, ".test"), "_test")
		g[name] = append(g[name], name)
		for path := range p.Imports {
			if imported, ours := strings.CutPrefix(path, "patchcast/"); ours {
				g[name] = append(g[name], strings.TrimSuffix(imported, "_test"))
			}
		}
	}
	return g
}

func within(name, folder string) bool { return strings.HasPrefix(name+"/", folder+"/") }

// place returns the index of the named package's layer, and the folder in that layer that contains it. The index is -1
// if the package is in no layer.
func place(name string) (layer int, folder string) {
	for layer, folders := range layers {
		for _, folder := range folders {
			if within(name, folder) {
				return layer, folder
			}
		}
	}
	return -1, ""
}

func TestImportsPointDown(t *testing.T) {
	for name, imports := range loadGraph(t, false) {
		layer, folder := place(name)
		if layer < 0 {
			t.Errorf("%s has no place in the layout: add it here, and to the picture in docs/internals/architecture.md", name)
		}
		for _, imported := range imports {
			importedLayer, importedFolder := place(imported)
			otherRole := slices.Contains(roles, folder) && slices.Contains(roles, importedFolder) && folder != importedFolder
			if importedLayer < layer || otherRole {
				t.Errorf("%s imports %s", name, imported)
			}
		}
	}
}

func TestNotEvenTheTestsOfSharedPackagesImportARole(t *testing.T) {
	for name, imports := range loadGraph(t, true) {
		for _, imported := range imports {
			if _, folder := place(imported); within(name, "internal") && slices.Contains(roles, folder) {
				t.Errorf("%s imports %s", name, imported)
			}
		}
	}
}

// ownerOf returns the owner of the named package: its top-level folder, or its command. A role's command belongs to
// that role.
func ownerOf(name string) string {
	owner, _, _ := strings.Cut(strings.TrimPrefix(name, "cmd/"), "/")
	return owner
}

// owners returns the owners of the packages that import shared, directly or through other shared packages.
func (g graph) owners(shared string) []string {
	owners := make(map[string]bool)
	reached := []string{shared}
	for i := 0; i < len(reached); i++ {
		for name, imports := range g {
			switch {
			case !slices.Contains(imports, reached[i]) || slices.Contains(reached, name):
			case within(name, "internal") || within(name, "cmd/internal"):
				reached = append(reached, name)
			default:
				owners[ownerOf(name)] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(owners))
}

func TestEachSharedPackageHasSeveralOwners(t *testing.T) {
	product, withTests := loadGraph(t, false), loadGraph(t, true)
	for name := range product {
		if !within(name, "internal") && !within(name, "cmd/internal") {
			continue
		}
		owners := product.owners(name)
		if len(owners) == 0 || name == "internal/habits" {
			owners = withTests.owners(name) // only tests import this package, or they share it with the tools
		}
		if len(owners) < 2 {
			t.Errorf("%s is used only by %v: move it under that owner's own internal/", name, owners)
		}
	}
}
