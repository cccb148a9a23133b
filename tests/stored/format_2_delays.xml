<?xml version='1.0' encoding='UTF-8'?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
 <model id="SIR" name="SIR">
  <annotation>
   <compartmental xmlns="urn:compartmental-framework:sbml">{"version": 2, "claims": [], "order": ["S-&gt;I", "I-&gt;R", "deaths", "cull", "lockdown", "S", "I", "beta", "R", "gamma", "-&gt;hazard in I", "hazard in I", "first cohorts", "cohort enters I", "cohort leaves I", "cohort waits in I", "just entered I", "due to leave I", "hazard in I at entry"], "name": "SIR", "notes": [], "layout": {"direction": "LR", "align": [], "positions": {}, "labels": true, "deaths": true, "births": true, "influences": true, "hide": [], "folded": true}, "recipe": {"blocks": [{"at": 8}, {"at": 11}, {"at": 22}, {"at": 25}, {"at": 30}, {"at": 3}, {"at": 1}, {"at": 0}, {"at": 4}, {"at": 9}, {"at": 31}], "removed": [], "applied": [], "made": {"map": []}, "copies": {"map": []}, "objects": [["Parameter", {"name": "beta", "value": 0.3, "bounds": [0.0, {"float": "inf"}], "typical": null, "unit": null, "description": ""}], ["Compartment", {"name": "I", "initial": 10.0, "infected": true, "population": null, "unit": null, "description": "", "signed": false}], ["mul", [{"at": 0}, {"at": 1}]], ["Compartment", {"name": "S", "initial": 990.0, "infected": false, "population": null, "unit": null, "description": "", "signed": false}], ["Compartment", {"name": "R", "initial": 0.0, "infected": false, "population": null, "unit": null, "description": "", "signed": false}], ["add", [{"at": 3}, {"at": 1}, {"at": 4}]], ["div", [{"at": 2}, {"at": 5}]], ["mul", [{"at": 6}, {"at": 3}]], ["Infection", {"name": "S-&gt;I", "description": "", "formula": {"at": 7}, "consumes": {"map": [[{"at": 3}, 1.0]]}, "produces": {"map": [[{"at": 1}, 1.0]]}}], ["Parameter", {"name": "gamma", "value": 0.1, "bounds": [0.0, {"float": "inf"}], "typical": null, "unit": null, "description": ""}], ["mul", [{"at": 9}, {"at": 1}]], ["Transition", {"name": "I-&gt;R", "description": "", "formula": {"at": 10}, "consumes": {"map": [[{"at": 1}, 1.0]]}, "produces": {"map": [[{"at": 4}, 1.0]]}}], ["Constant", {"value": 0.01}], ["div", [{"at": 4}, {"at": 5}]], ["Time", {}], ["Constant", {"value": 100.0}], ["div", [{"at": 14}, {"at": 15}]], ["add", [{"at": 13}, {"at": 16}]], ["Constant", {"value": 2.0}], ["delayed", [{"at": 17}, {"at": 18}]], ["mul", [{"at": 12}, {"at": 19}]], ["mul", [{"at": 20}, {"at": 1}]], ["Outflow", {"name": "deaths", "description": "", "formula": {"at": 21}, "consumes": {"map": [[{"at": 1}, 1.0]]}, "produces": {"map": []}}], ["Constant", {"value": 2.0}], ["div", [{"at": 1}, {"at": 23}]], ["Event", {"name": "cull", "at": [1.0], "when": null, "set": {"map": [[{"at": 1}, {"at": 24}]]}, "at_start": false, "description": "", "delay": null, "every": 7.0}], ["Constant", {"value": 50.0}], ["gt", [{"at": 1}, {"at": 26}]], ["Constant", {"value": 2.0}], ["div", [{"at": 0}, {"at": 28}]], ["Event", {"name": "lockdown", "at": [], "when": {"at": 27}, "set": {"map": [[{"at": 0}, {"at": 29}]]}, "at_start": false, "description": "", "delay": 3.0, "every": null}], ["Stay", {"name": "stay in I", "compartments": [{"place": ["I", []]}], "exits": [{"place": ["I-&gt;R", []]}], "spread": false}]]}}</compartmental>
  </annotation>
  <listOfCompartments>
   <compartment id="space" size="1" spatialDimensions="3" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </compartment>
  </listOfCompartments>
  <listOfSpecies>
   <species id="S" name="S" compartment="space" initialAmount="990.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S"}</compartmental>
    </annotation>
   </species>
   <species id="I" name="I" compartment="space" initialAmount="10.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I", "infected": true}</compartmental>
    </annotation>
   </species>
   <species id="R" name="R" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R"}</compartmental>
    </annotation>
   </species>
   <species id="hazard_in_I" name="hazard in I" compartment="space" initialAmount="1.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "hazard in I", "signed": true}</compartmental>
    </annotation>
   </species>
  </listOfSpecies>
  <listOfParameters>
   <parameter id="at_start" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="at_start_2" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="at_start_3" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="cull_turns" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="beta" name="beta" value="0.3" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "beta", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="gamma" name="gamma" value="0.1" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "gamma", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="just_entered_I" name="just entered I" value="0.0" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "just entered I", "bounds": [null, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="due_to_leave_I" name="due to leave I" value="0.0" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "due to leave I", "bounds": [null, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="hazard_in_I_at_entry" name="hazard in I at entry" value="0.0" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "hazard in I at entry", "bounds": [null, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
  </listOfParameters>
  <listOfInitialAssignments>
   <initialAssignment symbol="at_start">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <ci>hazard_in_I</ci>
    </math>
   </initialAssignment>
   <initialAssignment symbol="at_start_3">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <plus />
      <apply>
       <divide />
       <ci>R</ci>
       <apply>
        <plus />
        <ci>S</ci>
        <ci>I</ci>
        <ci>R</ci>
       </apply>
      </apply>
      <apply>
       <divide />
       <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
       <cn>100.0</cn>
      </apply>
     </apply>
    </math>
   </initialAssignment>
   <initialAssignment symbol="at_start_2">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <times />
      <cn>0.01</cn>
      <piecewise>
       <piece>
        <ci>at_start_3</ci>
        <apply>
         <lt />
         <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
         <cn>2.0</cn>
        </apply>
       </piece>
       <otherwise>
        <apply>
         <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
         <apply>
          <plus />
          <apply>
           <divide />
           <ci>R</ci>
           <apply>
            <plus />
            <ci>S</ci>
            <ci>I</ci>
            <ci>R</ci>
           </apply>
          </apply>
          <apply>
           <divide />
           <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
           <cn>100.0</cn>
          </apply>
         </apply>
         <cn>2.0</cn>
        </apply>
       </otherwise>
      </piecewise>
     </apply>
    </math>
   </initialAssignment>
   <initialAssignment symbol="cull_turns">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <max />
      <cn>0.0</cn>
      <apply>
       <minus />
       <apply>
        <floor />
        <apply>
         <divide />
         <cn>1.0</cn>
         <cn>7.0</cn>
        </apply>
       </apply>
      </apply>
     </apply>
    </math>
   </initialAssignment>
  </listOfInitialAssignments>
  <listOfReactions>
   <reaction id="S_to_I" name="S-&gt;I" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S-&gt;I", "kind": "Infection"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="R" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <apply>
        <divide />
        <apply>
         <times />
         <ci>beta</ci>
         <ci>I</ci>
        </apply>
        <apply>
         <plus />
         <ci>S</ci>
         <ci>I</ci>
         <ci>R</ci>
        </apply>
       </apply>
       <ci>S</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R" name="I-&gt;R" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="R" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="hazard_in_I" />
     <modifierSpeciesReference species="S" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <apply>
        <exp />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <apply>
            <plus />
            <ci>at_start</ci>
            <apply>
             <times />
             <ci>at_start_2</ci>
             <apply>
              <plus />
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
              <apply>
               <minus />
               <apply>
                <divide />
                <cn>1.0</cn>
                <ci>gamma</ci>
               </apply>
              </apply>
             </apply>
            </apply>
           </apply>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <apply>
             <divide />
             <cn>1.0</cn>
             <ci>gamma</ci>
            </apply>
           </apply>
          </piece>
          <otherwise>
           <apply>
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
            <ci>hazard_in_I</ci>
            <apply>
             <divide />
             <cn>1.0</cn>
             <ci>gamma</ci>
            </apply>
           </apply>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>hazard_in_I</ci>
         </apply>
        </apply>
       </apply>
       <piecewise>
        <piece>
         <cn>0.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <apply>
           <divide />
           <cn>1.0</cn>
           <ci>gamma</ci>
          </apply>
         </apply>
        </piece>
        <otherwise>
         <apply>
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
          <apply>
           <times />
           <apply>
            <divide />
            <apply>
             <times />
             <ci>beta</ci>
             <ci>I</ci>
            </apply>
            <apply>
             <plus />
             <ci>S</ci>
             <ci>I</ci>
             <ci>R</ci>
            </apply>
           </apply>
           <ci>S</ci>
          </apply>
          <apply>
           <divide />
           <cn>1.0</cn>
           <ci>gamma</ci>
          </apply>
         </apply>
        </otherwise>
       </piecewise>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="deaths" name="deaths" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "deaths", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfModifiers>
     <modifierSpeciesReference species="R" />
     <modifierSpeciesReference species="S" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <piecewise>
        <piece>
         <ci>at_start_3</ci>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>2.0</cn>
         </apply>
        </piece>
        <otherwise>
         <apply>
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
          <apply>
           <plus />
           <apply>
            <divide />
            <ci>R</ci>
            <apply>
             <plus />
             <ci>S</ci>
             <ci>I</ci>
             <ci>R</ci>
            </apply>
           </apply>
           <apply>
            <divide />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>100.0</cn>
           </apply>
          </apply>
          <cn>2.0</cn>
         </apply>
        </otherwise>
       </piecewise>
       <ci>I</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="_to_hazard_in_I" name="-&gt;hazard in I" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "-&gt;hazard in I", "kind": "Inflow"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="hazard_in_I" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="R" />
     <modifierSpeciesReference species="S" />
     <modifierSpeciesReference species="I" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <cn>0.01</cn>
       <piecewise>
        <piece>
         <ci>at_start_3</ci>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>2.0</cn>
         </apply>
        </piece>
        <otherwise>
         <apply>
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
          <apply>
           <plus />
           <apply>
            <divide />
            <ci>R</ci>
            <apply>
             <plus />
             <ci>S</ci>
             <ci>I</ci>
             <ci>R</ci>
            </apply>
           </apply>
           <apply>
            <divide />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>100.0</cn>
           </apply>
          </apply>
          <cn>2.0</cn>
         </apply>
        </otherwise>
       </piecewise>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
  </listOfReactions>
  <listOfEvents>
   <event id="cull" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cull", "timed": true, "at": [1.0], "every": 7.0, "turns": "cull_turns"}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <geq />
       <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
       <apply>
        <plus />
        <cn>1.0</cn>
        <apply>
         <times />
         <ci>cull_turns</ci>
         <cn>7.0</cn>
        </apply>
       </apply>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>-999999999994.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>I</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
     <eventAssignment variable="just_entered_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>just_entered_I</ci>
        <apply>
         <max />
         <cn>0.0</cn>
         <apply>
          <min />
          <apply>
           <divide />
           <cn>0.0</cn>
           <cn>2.0</cn>
          </apply>
          <apply>
           <divide />
           <ci>I</ci>
           <cn>2.0</cn>
          </apply>
         </apply>
        </apply>
       </apply>
      </math>
     </eventAssignment>
     <eventAssignment variable="hazard_in_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>hazard_in_I</ci>
        <apply>
         <minus />
         <apply>
          <ln />
          <apply>
           <max />
           <piecewise>
            <piece>
             <apply>
              <divide />
              <apply>
               <plus />
               <apply>
                <divide />
                <ci>I</ci>
                <cn>2.0</cn>
               </apply>
               <apply>
                <minus />
                <apply>
                 <max />
                 <cn>0.0</cn>
                 <apply>
                  <min />
                  <apply>
                   <divide />
                   <cn>0.0</cn>
                   <cn>2.0</cn>
                  </apply>
                  <apply>
                   <divide />
                   <ci>I</ci>
                   <cn>2.0</cn>
                  </apply>
                 </apply>
                </apply>
               </apply>
              </apply>
              <ci>I</ci>
             </apply>
             <apply>
              <gt />
              <ci>I</ci>
              <cn>0.0</cn>
             </apply>
            </piece>
            <otherwise>
             <cn>1.0</cn>
            </otherwise>
           </piecewise>
           <cn type="e-notation">1<sep />-300</cn>
          </apply>
         </apply>
        </apply>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="count" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true, "turns": "cull_turns"}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <geq />
       <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
       <apply>
        <plus />
        <cn>1.0</cn>
        <apply>
         <times />
         <ci>cull_turns</ci>
         <cn>7.0</cn>
        </apply>
       </apply>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="cull_turns">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>cull_turns</ci>
        <cn>1.0</cn>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="lockdown" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "lockdown"}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <ci>I</ci>
       <cn>50.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>-999999999995.0</cn>
     </math>
    </priority>
    <delay>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>3.0</cn>
     </math>
    </delay>
    <listOfEventAssignments>
     <eventAssignment variable="beta">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>beta</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="first_cohorts" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "first cohorts", "ranked": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <cn>1.0</cn>
       <cn>0.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>1000000000000.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="just_entered_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <ci>I</ci>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="cohort_enters_I" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cohort enters I", "ranked": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <ci>just_entered_I</ci>
       <cn>0.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>999999999999.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="just_entered_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <cn>0.0</cn>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="cohort_leaves_I" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cohort leaves I", "ranked": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <ci>due_to_leave_I</ci>
       <cn>0.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>999999999998.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="due_to_leave_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <cn>0.0</cn>
      </math>
     </eventAssignment>
     <eventAssignment variable="I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <max />
        <apply>
         <plus />
         <ci>I</ci>
         <apply>
          <times />
          <cn>-1.0</cn>
          <apply>
           <exp />
           <apply>
            <plus />
            <ci>hazard_in_I_at_entry</ci>
            <apply>
             <minus />
             <ci>hazard_in_I</ci>
            </apply>
           </apply>
          </apply>
          <ci>due_to_leave_I</ci>
         </apply>
        </apply>
        <cn>0.0</cn>
       </apply>
      </math>
     </eventAssignment>
     <eventAssignment variable="R">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>R</ci>
        <apply>
         <times />
         <apply>
          <exp />
          <apply>
           <plus />
           <ci>hazard_in_I_at_entry</ci>
           <apply>
            <minus />
            <ci>hazard_in_I</ci>
           </apply>
          </apply>
         </apply>
         <ci>due_to_leave_I</ci>
        </apply>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="cohort_waits_in_I" useValuesFromTriggerTime="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cohort waits in I", "ranked": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <ci>just_entered_I</ci>
       <cn>0.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>999999999997.0</cn>
     </math>
    </priority>
    <delay>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <divide />
       <cn>1.0</cn>
       <ci>gamma</ci>
      </apply>
     </math>
    </delay>
    <listOfEventAssignments>
     <eventAssignment variable="due_to_leave_I">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <ci>just_entered_I</ci>
      </math>
     </eventAssignment>
     <eventAssignment variable="hazard_in_I_at_entry">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <ci>hazard_in_I</ci>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
  </listOfEvents>
 </model>
</sbml>
