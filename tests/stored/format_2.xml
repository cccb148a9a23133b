<?xml version='1.0' encoding='UTF-8'?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
 <model id="SIR" name="SIR">
  <annotation>
   <compartmental xmlns="urn:compartmental-framework:sbml">{"version": 2, "claims": [], "order": ["S-&gt;I[young]", "S-&gt;I[old]", "I-&gt;R[stage1,young]", "I-&gt;R[stage1,old]", "I-&gt;R[stage2,young]", "I-&gt;R[stage2,old]", "cases[young]", "cases[old]", "deaths[young]", "deaths[old]", "S[young]", "S[old]", "I[stage1,young]", "I[stage1,old]", "I[stage2,young]", "I[stage2,old]", "beta", "R[young]", "R[old]", "gamma[young]", "gamma[old]", "-&gt;cases[young]", "-&gt;cases[old]", "V:age[young-&gt;old]", "S:age[young-&gt;old]", "I:age[stage1,young-&gt;old]", "I:age[stage2,young-&gt;old]", "R:age[young-&gt;old]", "V[young]", "V[old]", "deaths of V[young]", "deaths of V[old]", "S-&gt;V[old]", "jab"], "name": "SIR", "horizon": 50.0, "notes": [], "layout": {"direction": "LR", "align": [], "positions": {}, "labels": true, "deaths": true, "births": true, "influences": true, "hide": [], "folded": true}, "recipe": {"blocks": [{"at": 14}, {"at": 17}, {"at": 18}, {"at": 21}, {"at": 7}, {"at": 5}, {"at": 4}, {"at": 8}, {"at": 15}, {"at": 25}, {"at": 26}, {"at": 28}, {"at": 30}, {"at": 32}, {"at": 34}, {"at": 36}, {"at": 9}, {"at": 38}, {"at": 48}, {"at": 52}], "removed": [{"place": ["S-&gt;V", [["age", "young"]]]}], "applied": [{"at": 53}], "made": {"map": [["V", {"at": 53}], ["deaths of V", {"at": 53}], ["V:age", {"at": 53}], ["S-&gt;V", {"at": 53}]]}, "copies": {"map": [["deaths of V", "deaths"]]}, "objects": [["Constant", {"value": 0.5}], ["Factor", null, [{"at": 0}]], ["Constant", {"value": 1.0}], ["Within", [[["age", "old"]]], [{"at": 1}, {"at": 2}]], ["Parameter", {"name": "beta", "value": 0.3, "bounds": [0.0, {"float": "inf"}], "typical": null, "unit": null, "description": ""}], ["Compartment", {"name": "I", "initial": 10.0, "infected": true, "population": null, "unit": null, "description": "", "signed": false}], ["mul", [{"at": 4}, {"at": 5}]], ["Compartment", {"name": "S", "initial": 990.0, "infected": false, "population": null, "unit": null, "description": "", "signed": false}], ["Compartment", {"name": "R", "initial": 0.0, "infected": false, "population": null, "unit": null, "description": "", "signed": false}], ["Compartment", {"name": "V", "initial": 0.0, "infected": false, "population": null, "unit": null, "description": "vaccinated", "signed": false}], ["add", [{"at": 7}, {"at": 5}, {"at": 8}, {"at": 9}]], ["div", [{"at": 6}, {"at": 10}]], ["mul", [{"at": 3}, {"at": 11}]], ["mul", [{"at": 12}, {"at": 7}]], ["Infection", {"name": "S-&gt;I", "description": "", "formula": {"at": 13}, "consumes": {"map": [[{"at": 7}, 1.0]]}, "produces": {"map": [[{"at": 5}, 1.0]]}}], ["Parameter", {"name": "gamma", "value": 0.1, "bounds": [0.0, {"float": "inf"}], "typical": null, "unit": null, "description": ""}], ["mul", [{"at": 15}, {"at": 5}]], ["Transition", {"name": "I-&gt;R", "description": "", "formula": {"at": 16}, "consumes": {"map": [[{"at": 5}, 1.0]]}, "produces": {"map": [[{"at": 8}, 1.0]]}}], ["Tally", {"name": "cases", "unit": null, "description": "", "signed": false, "flows": ["S-&gt;I"], "share": 0.5, "initial": 0.0, "infected": false, "population": null}], ["Constant", {"value": 0.01}], ["mul", [{"at": 19}, {"at": 7}]], ["Outflow", {"name": "deaths", "description": "", "formula": {"at": 20}, "consumes": {"map": [[{"at": 7}, 1.0]]}, "produces": {"map": []}}], ["Constant", {"value": 0.5}], ["FlowReference", {"flow": "S-&gt;I", "pins": []}], ["mul", [{"at": 22}, {"at": 23}]], ["Inflow", {"name": "-&gt;cases", "description": "", "formula": {"at": 24}, "consumes": {"map": []}, "produces": {"map": [[{"at": 18}, 1.0]]}}], ["Split", {"axis": "stages of I", "labels": ["stage1", "stage2"], "divided": [{"place": ["I", []]}], "shares": [1.0, 0.0], "strata": null, "mixing": null, "infectiousness": null, "births": [1.0, 0.0], "entry": null, "moves": {"map": []}, "values": {"map": []}, "scale": {"map": []}, "initial": {"map": []}, "exits": [{"place": ["I-&gt;R", []]}], "assigned": {"map": []}}], ["mul", [{"at": 2}, {"at": 9}]], ["Moves", {"consumes": {"map": [[{"at": 9}, 1.0]]}, "produces": {"map": [[{"at": 9}, 1.0]]}, "name": "V:age", "description": "", "formula": {"at": 27}, "axis": "age"}], ["Strata", {"name": "age", "labels": ["young", "old"], "shares": [0.6, 0.4], "mixing": [[2.0, 0.5], [0.5, 1.0]], "values": {"map": [["gamma", [0.2, 0.1]]]}, "initial": {"map": []}, "infectiousness": null, "moves": {"map": [[["young", "old"], 0.001]]}, "births": [1.0, 0.0], "only": null, "scale": {"map": []}, "movers": null, "entry": null}], ["Split", {"axis": "age", "labels": ["young", "old"], "divided": [{"place": ["cases", []]}, {"place": ["S", []]}, {"place": ["I", []]}, {"place": ["R", []]}, {"place": ["V", []]}], "shares": [0.6, 0.4], "strata": {"at": 29}, "mixing": [[2.0, 0.5], [0.5, 1.0]], "infectiousness": null, "births": [1.0, 0.0], "entry": null, "moves": {"map": [[["young", "old"], 0.001]]}, "values": {"map": [[{"place": ["gamma", []]}, [0.2, 0.1]]]}, "scale": {"map": []}, "initial": {"map": []}, "exits": [], "assigned": {"map": [[{"place": ["R", [["age", "old"]]]}, 100.0]]}}], ["mul", [{"at": 2}, {"at": 7}]], ["Moves", {"consumes": {"map": [[{"at": 7}, 1.0]]}, "produces": {"map": [[{"at": 7}, 1.0]]}, "name": "S:age", "description": "", "formula": {"at": 31}, "axis": "age"}], ["mul", [{"at": 2}, {"at": 5}]], ["Moves", {"consumes": {"map": [[{"at": 5}, 1.0]]}, "produces": {"map": [[{"at": 5}, 1.0]]}, "name": "I:age", "description": "", "formula": {"at": 33}, "axis": "age"}], ["mul", [{"at": 2}, {"at": 8}]], ["Moves", {"consumes": {"map": [[{"at": 8}, 1.0]]}, "produces": {"map": [[{"at": 8}, 1.0]]}, "name": "R:age", "description": "", "formula": {"at": 35}, "axis": "age"}], ["mul", [{"at": 19}, {"at": 9}]], ["Outflow", {"name": "deaths of V", "description": "", "formula": {"at": 37}, "consumes": {"map": [[{"at": 9}, 1.0]]}, "produces": {"map": []}}], ["Constant", {"value": 0.01}], ["Time", {}], ["Constant", {"value": 5.0}], ["ge", [{"at": 40}, {"at": 41}]], ["Constant", {"value": 1.0}], ["Constant", {"value": 0.0}], ["where", [{"at": 42}, {"at": 43}, {"at": 44}]], ["mul", [{"at": 39}, {"at": 45}]], ["mul", [{"at": 46}, {"at": 7}]], ["Transition", {"name": "S-&gt;V", "description": "", "formula": {"at": 47}, "consumes": {"map": [[{"at": 7}, 1.0]]}, "produces": {"map": [[{"at": 9}, 1.0]]}}], ["Part", [["age", "old"]], [{"at": 7}]], ["Constant", {"value": 2.0}], ["div", [{"at": 49}, {"at": 50}]], ["Event", {"name": "jab", "at": [9.0], "when": null, "set": {"map": [[{"at": 49}, {"at": 51}]]}, "at_start": false, "description": ""}], ["Applied", "compartmental_plugins.vaccination.Vaccination", {"map": [["start", 5.0], ["end", null], ["rate", 0.01], ["efficacy", 1.0], ["waning", 0.0], ["susceptible", "S"], ["vaccinated", "V"]]}, true]]}}</compartmental>
  </annotation>
  <listOfCompartments>
   <compartment id="space" size="1" spatialDimensions="3" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </compartment>
  </listOfCompartments>
  <listOfSpecies>
   <species id="cases_young" name="cases[young]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cases[young]"}</compartmental>
    </annotation>
   </species>
   <species id="cases_old" name="cases[old]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cases[old]"}</compartmental>
    </annotation>
   </species>
   <species id="S_young" name="S[young]" compartment="space" initialAmount="594.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S[young]"}</compartmental>
    </annotation>
   </species>
   <species id="S_old" name="S[old]" compartment="space" initialAmount="396.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S[old]"}</compartmental>
    </annotation>
   </species>
   <species id="I_stage1_young" name="I[stage1,young]" compartment="space" initialAmount="6.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I[stage1,young]", "infected": true}</compartmental>
    </annotation>
   </species>
   <species id="I_stage1_old" name="I[stage1,old]" compartment="space" initialAmount="4.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I[stage1,old]", "infected": true}</compartmental>
    </annotation>
   </species>
   <species id="I_stage2_young" name="I[stage2,young]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I[stage2,young]", "infected": true}</compartmental>
    </annotation>
   </species>
   <species id="I_stage2_old" name="I[stage2,old]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I[stage2,old]", "infected": true}</compartmental>
    </annotation>
   </species>
   <species id="R_young" name="R[young]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R[young]"}</compartmental>
    </annotation>
   </species>
   <species id="R_old" name="R[old]" compartment="space" initialAmount="100.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R[old]"}</compartmental>
    </annotation>
   </species>
   <species id="V_young" name="V[young]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "V[young]", "description": "vaccinated"}</compartmental>
    </annotation>
   </species>
   <species id="V_old" name="V[old]" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "V[old]", "description": "vaccinated"}</compartmental>
    </annotation>
   </species>
  </listOfSpecies>
  <listOfParameters>
   <parameter id="beta" name="beta" value="0.3" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "beta", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="gamma_young" name="gamma[young]" value="0.2" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "gamma[young]", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="gamma_old" name="gamma[old]" value="0.1" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "gamma[old]", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
  </listOfParameters>
  <listOfInitialAssignments>
   <initialAssignment symbol="switch">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>1.0</cn>
       <apply>
        <geq />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>5.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>0.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
  </listOfInitialAssignments>
  <listOfReactions>
   <reaction id="S_to_I_young" name="S-&gt;I[young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S-&gt;I[young]", "kind": "Infection"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage1_young" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="I_stage2_young" />
     <modifierSpeciesReference species="R_young" />
     <modifierSpeciesReference species="V_young" />
     <modifierSpeciesReference species="S_old" />
     <modifierSpeciesReference species="I_stage1_old" />
     <modifierSpeciesReference species="I_stage2_old" />
     <modifierSpeciesReference species="R_old" />
     <modifierSpeciesReference species="V_old" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <apply>
        <plus />
        <apply>
         <times />
         <cn>2.0</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_young</ci>
              <ci>I_stage2_young</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
        <apply>
         <times />
         <cn>0.5</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_old</ci>
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
             <ci>R_old</ci>
             <ci>V_old</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_old</ci>
              <ci>I_stage2_old</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_old</ci>
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
             <ci>R_old</ci>
             <ci>V_old</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
       </apply>
       <ci>S_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="S_to_I_old" name="S-&gt;I[old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S-&gt;I[old]", "kind": "Infection"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage1_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="S_young" />
     <modifierSpeciesReference species="I_stage1_young" />
     <modifierSpeciesReference species="I_stage2_young" />
     <modifierSpeciesReference species="R_young" />
     <modifierSpeciesReference species="V_young" />
     <modifierSpeciesReference species="I_stage2_old" />
     <modifierSpeciesReference species="R_old" />
     <modifierSpeciesReference species="V_old" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.5</cn>
       <apply>
        <plus />
        <apply>
         <times />
         <cn>0.5</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_young</ci>
              <ci>I_stage2_young</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
        <piecewise>
         <piece>
          <cn>0.0</cn>
          <apply>
           <eq />
           <apply>
            <plus />
            <ci>S_old</ci>
            <ci>I_stage1_old</ci>
            <ci>I_stage2_old</ci>
            <ci>R_old</ci>
            <ci>V_old</ci>
           </apply>
           <cn>0.0</cn>
          </apply>
         </piece>
         <otherwise>
          <apply>
           <divide />
           <apply>
            <times />
            <ci>beta</ci>
            <apply>
             <plus />
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
            </apply>
           </apply>
           <apply>
            <plus />
            <ci>S_old</ci>
            <ci>I_stage1_old</ci>
            <ci>I_stage2_old</ci>
            <ci>R_old</ci>
            <ci>V_old</ci>
           </apply>
          </apply>
         </otherwise>
        </piecewise>
       </apply>
       <ci>S_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_stage1_young" name="I-&gt;R[stage1,young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R[stage1,young]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage1_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage2_young" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>2.0</cn>
       <ci>gamma_young</ci>
       <ci>I_stage1_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_stage1_old" name="I-&gt;R[stage1,old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R[stage1,old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage1_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage2_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>2.0</cn>
       <ci>gamma_old</ci>
       <ci>I_stage1_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_stage2_young" name="I-&gt;R[stage2,young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R[stage2,young]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage2_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="R_young" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>2.0</cn>
       <ci>gamma_young</ci>
       <ci>I_stage2_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_stage2_old" name="I-&gt;R[stage2,old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R[stage2,old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage2_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="R_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>2.0</cn>
       <ci>gamma_old</ci>
       <ci>I_stage2_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="deaths_young" name="deaths[young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "deaths[young]", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <ci>S_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="deaths_old" name="deaths[old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "deaths[old]", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <ci>S_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="_to_cases_young" name="-&gt;cases[young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "-&gt;cases[young]", "kind": "Inflow"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="cases_young" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="S_young" />
     <modifierSpeciesReference species="I_stage1_young" />
     <modifierSpeciesReference species="I_stage2_young" />
     <modifierSpeciesReference species="R_young" />
     <modifierSpeciesReference species="V_young" />
     <modifierSpeciesReference species="S_old" />
     <modifierSpeciesReference species="I_stage1_old" />
     <modifierSpeciesReference species="I_stage2_old" />
     <modifierSpeciesReference species="R_old" />
     <modifierSpeciesReference species="V_old" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.5</cn>
       <apply>
        <plus />
        <apply>
         <times />
         <cn>2.0</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_young</ci>
              <ci>I_stage2_young</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
        <apply>
         <times />
         <cn>0.5</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_old</ci>
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
             <ci>R_old</ci>
             <ci>V_old</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_old</ci>
              <ci>I_stage2_old</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_old</ci>
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
             <ci>R_old</ci>
             <ci>V_old</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
       </apply>
       <ci>S_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="_to_cases_old" name="-&gt;cases[old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "-&gt;cases[old]", "kind": "Inflow"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="cases_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="S_young" />
     <modifierSpeciesReference species="I_stage1_young" />
     <modifierSpeciesReference species="I_stage2_young" />
     <modifierSpeciesReference species="R_young" />
     <modifierSpeciesReference species="V_young" />
     <modifierSpeciesReference species="S_old" />
     <modifierSpeciesReference species="I_stage1_old" />
     <modifierSpeciesReference species="I_stage2_old" />
     <modifierSpeciesReference species="R_old" />
     <modifierSpeciesReference species="V_old" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.5</cn>
       <cn>0.5</cn>
       <apply>
        <plus />
        <apply>
         <times />
         <cn>0.5</cn>
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <eq />
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
            <cn>0.0</cn>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <apply>
              <plus />
              <ci>I_stage1_young</ci>
              <ci>I_stage2_young</ci>
             </apply>
            </apply>
            <apply>
             <plus />
             <ci>S_young</ci>
             <ci>I_stage1_young</ci>
             <ci>I_stage2_young</ci>
             <ci>R_young</ci>
             <ci>V_young</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
        </apply>
        <piecewise>
         <piece>
          <cn>0.0</cn>
          <apply>
           <eq />
           <apply>
            <plus />
            <ci>S_old</ci>
            <ci>I_stage1_old</ci>
            <ci>I_stage2_old</ci>
            <ci>R_old</ci>
            <ci>V_old</ci>
           </apply>
           <cn>0.0</cn>
          </apply>
         </piece>
         <otherwise>
          <apply>
           <divide />
           <apply>
            <times />
            <ci>beta</ci>
            <apply>
             <plus />
             <ci>I_stage1_old</ci>
             <ci>I_stage2_old</ci>
            </apply>
           </apply>
           <apply>
            <plus />
            <ci>S_old</ci>
            <ci>I_stage1_old</ci>
            <ci>I_stage2_old</ci>
            <ci>R_old</ci>
            <ci>V_old</ci>
           </apply>
          </apply>
         </otherwise>
        </piecewise>
       </apply>
       <ci>S_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="V_age_young_to_old" name="V:age[young-&gt;old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "V:age[young-&gt;old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="V_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="V_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.001</cn>
       <ci>V_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="S_age_young_to_old" name="S:age[young-&gt;old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S:age[young-&gt;old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="S_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.001</cn>
       <ci>S_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_age_stage1_young_to_old" name="I:age[stage1,young-&gt;old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I:age[stage1,young-&gt;old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage1_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage1_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.001</cn>
       <ci>I_stage1_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_age_stage2_young_to_old" name="I:age[stage2,young-&gt;old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I:age[stage2,young-&gt;old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I_stage2_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I_stage2_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.001</cn>
       <ci>I_stage2_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="R_age_young_to_old" name="R:age[young-&gt;old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R:age[young-&gt;old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="R_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="R_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.001</cn>
       <ci>R_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="deaths_of_V_young" name="deaths of V[young]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "deaths of V[young]", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="V_young" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <ci>V_young</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="deaths_of_V_old" name="deaths of V[old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "deaths of V[old]", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="V_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <ci>V_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="S_to_V_old" name="S-&gt;V[old]" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S-&gt;V[old]", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S_old" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="V_old" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <piecewise>
        <piece>
         <cn>1.0</cn>
         <apply>
          <geq />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>5.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>0.0</cn>
        </otherwise>
       </piecewise>
       <ci>S_old</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
  </listOfReactions>
  <listOfEvents>
   <event id="jab" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "jab", "timed": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <and />
       <apply>
        <geq />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>9.0</cn>
       </apply>
       <apply>
        <geq />
        <cn>9.0</cn>
        <cn>0.0</cn>
       </apply>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="S_old">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>S_old</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>1.0</cn>
           <apply>
            <geq />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>5.0</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>0.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>1.0</cn>
         <apply>
          <geq />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>5.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>0.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
  </listOfEvents>
 </model>
</sbml>
